//! Stores a local file in a vault, and reads it back.
//!
//! After `shardkeep init` and `shardkeep vault create photos`:
//!
//! ```text
//! cargo run --example store_and_fetch -- photos beach.jpg copy.jpg
//! ```

use std::{env, os::unix::ffi::OsStrExt, path::Path};

use anyhow::{Context, Result, bail};
use shardkeep::{Client, Home, catalogue::VaultPath, transfer::Progress};

#[tokio::main]
async fn main() -> Result<()> {
    let [vault, file, copy] = &Vec::from_iter(env::args().skip(1))[..] else {
        bail!("usage: store_and_fetch VAULT FILE COPY");
    };
    let report = run(Home::locate()?, vault, file.as_ref(), copy.as_ref()).await?;
    println!("{report}");
    Ok(())
}

/// Stores `file` under its own name, and writes what the vault then has to `copy`.
pub async fn run(home: Home, vault: &str, file: &Path, copy: &Path) -> Result<String> {
    let client = Client::connect(home).await?;
    let vault = client.open(vault).await?;
    let name = file.file_name().context("FILE must end in a name")?;
    let path = VaultPath::parse(name.as_bytes())?;

    // When this returns, the file is durable. Only what the vault lacked has been sent.
    let progress = Progress::default();
    vault.put(file, &path, &progress).await?;
    let totals = progress.totals();

    // `None` asks for the current version.
    vault.get(&path, None, copy, &Progress::default()).await?;
    Ok(format!(
        "{path}: {} bytes, {} sent",
        totals.bytes, totals.sent
    ))
}
