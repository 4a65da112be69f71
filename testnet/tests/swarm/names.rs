//! A name keeps meaning the vault that its user means.
