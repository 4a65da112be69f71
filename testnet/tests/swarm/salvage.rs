//! Vaults whose logs are lost on too many holders.
