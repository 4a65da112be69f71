//! What the targets share. Each feeds one input to some parsers, and panics if a promise breaks.

use std::{env, fmt::Display, fs, path::Path};

/// Adds `seeds` to the folder that `$SHARDKEEP_FUZZ_CORPUS` names. Seeds in this project's own
/// formats are made at each start, so that they follow those formats.
pub fn sow(seeds: impl IntoIterator<Item = Vec<u8>>) {
    let Some(corpus) = env::var_os("SHARDKEEP_FUZZ_CORPUS") else {
        return;
    };
    for (number, seed) in seeds.into_iter().enumerate() {
        fs::write(Path::new(&corpus).join(format!("seed-{number}")), seed).unwrap();
    }
}

/// Messages about hostile input end up in terminals and logs.
pub fn assert_printable(message: impl Display) {
    let message = message.to_string();
    assert!(!message.contains(char::is_control), "{message:?}");
}
