//! If the shards exist, the vault comes back.
