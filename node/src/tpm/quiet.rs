//! Silences the TPM's C library, which writes to stderr by itself. Its errors repeat ours in its own
//! terms, and its debug output holds the keys that pass through it.

use std::{env, io, os::unix::process::CommandExt, process::Command};

/// The library's setting, which only the environment can give.
pub const QUIET: (&str, &str) = ("TSS2_LOG", "all+none");
/// What someone who looks into a TPM's trouble may choose instead.
const HARMLESS: [&str; 2] = ["all+error", "all+warning"];

/// Runs this program again with that setting, unless it has it. Call it before anything is done.
pub fn silence_library() -> io::Result<()> {
    let setting = env::var(QUIET.0).unwrap_or_default();
    if setting == QUIET.1 || HARMLESS.contains(&setting.as_str()) {
        return Ok(());
    }
    // A running program cannot change its own environment without `unsafe`.
    Err(Command::new(env::current_exe()?)
        .args(env::args_os().skip(1))
        .env(QUIET.0, QUIET.1)
        .exec())
}
