//! Checks of the repository's own text. They start no program.

mod layout;
mod links;

use std::path::{Path, PathBuf};

/// The top of the repository.
pub fn root() -> PathBuf {
    let testnet = Path::new(env!("CARGO_MANIFEST_DIR"));
    testnet.parent().unwrap().to_owned()
}
