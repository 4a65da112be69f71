//! Lets another user read a vault, and lists the versions of a file that they can now fetch.
//!
//! The other user's id is what their `shardkeep whoami` prints. They need not be online.
//!
//! ```text
//! cargo run --example share_versions -- photos sk1... beach.jpg
//! ```

use std::env;

use anyhow::{Result, bail};
use shardkeep::{Client, Home, catalogue::VaultPath};
use shardkeep_protocol::{log::Right, user::PublicId};

#[tokio::main]
async fn main() -> Result<()> {
    let [vault, user, path] = &Vec::from_iter(env::args().skip(1))[..] else {
        bail!("usage: share_versions VAULT USER PATH");
    };
    for line in run(Home::locate()?, vault, user.parse()?, path).await? {
        println!("{line}");
    }
    Ok(())
}

/// Shares `vault` with `user`, and returns a line for each version of `path`, newest first.
pub async fn run(home: Home, vault: &str, user: PublicId, path: &str) -> Result<Vec<String>> {
    let client = Client::connect(home).await?;
    let vault = client.open(vault).await?;
    vault.share(user, Right::Read).await?;

    // Several versions are current if writers raced. Pass an id to `Vault::get` to fetch one.
    let catalogue = vault.catalogue().await?;
    let path = VaultPath::parse(path.as_bytes())?;
    let (current, replaced) = catalogue.versions(&path).await?;
    let lines = current.iter().chain(&replaced).map(|version| {
        let (id, time, size) = (version.id, version.time, version.entry.size());
        format!("{id}  {time}  {size} bytes")
    });
    Ok(lines.collect())
}
