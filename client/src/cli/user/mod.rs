//! The commands of a user, who has a home and stores files.

pub mod audit;
pub mod browse;
pub mod edit;
mod estimate;
pub mod identity;
pub mod keeper;
mod location;
pub mod plan;
pub mod share;
pub mod transfer;
pub mod vault;

use anyhow::{Context, Result, bail};
use shardkeep::{Client, Home, Vault};
use shardkeep_protocol::{id, text};

use super::output;

async fn connect() -> Result<Client> {
    Ok(Client::connect(Home::locate()?).await?)
}

/// Runs `work` on the vault `name`. Errors get its name, and faulty nodes are reported.
async fn with_vault<T>(name: &str, work: impl AsyncFnOnce(&Vault) -> Result<T>) -> Result<T> {
    let client = Client::connect_for(Home::locate()?, Some(name)).await?;
    let is_known = client.knows_name(name);
    let vault = client.open(name).await?;
    if !is_known && !vault.is_own() && vault.name() == name {
        let owner = client.describe_user(vault.descriptor().owner);
        output::warn(format!(
            "`{}` is not your vault: it belongs to {owner}, who can read all that you put there",
            text::line(name)
        ));
    }
    let outcome = work(&vault).await;
    let skipped = vault.take_skipped();
    if !skipped.is_empty() {
        output::warn(format!(
            "written safely, but not yet to {}; the swarm will make up for it",
            id::list(&skipped)
        ));
    }
    vault.report_faults().await;
    outcome.with_context(|| text::line(name))
}

/// Runs `work` until it ends or the user interrupts it, so that it can clean up after itself.
async fn interruptible<T>(work: impl Future<Output = shardkeep::Result<T>>) -> Result<T> {
    let mut terminate = tokio::signal::unix::signal(tokio::signal::unix::SignalKind::terminate())?;
    tokio::select! {
        outcome = work => Ok(outcome?),
        _ = tokio::signal::ctrl_c() => bail!("interrupted"),
        _ = terminate.recv() => bail!("terminated"),
    }
}
