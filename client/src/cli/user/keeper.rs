//! `keeper`.

use std::time::Duration;

use anyhow::{Result, ensure};
use bytesize::ByteSize;
use clap::Args;
use serde_json::json;
use shardkeep::keeper::{Keeper, Kept, Trigger, Triggers};
use shardkeep_protocol::text;

use super::connect;
use crate::cli::output;

#[derive(Args)]
#[command(
    after_help = "It also audits each standby, replaces one that has lost data, and finishes a revocation that was cut short.

Examples:
  shardkeep keeper --backlog 1GiB --delay 1h
  shardkeep keeper --once"
)]
pub struct Command {
    /// Catch up now, and exit
    #[arg(long, conflicts_with_all = ["backlog", "delay", "idle"])]
    once: bool,
    /// Copy when a standby lacks this much
    #[arg(long, value_name = "SIZE", default_value = "256MiB")]
    backlog: ByteSize,
    /// Copy when a change has waited this long
    #[arg(long, value_name = "TIME", default_value = "15m")]
    delay: humantime::Duration,
    /// Copy when nobody has written for this long
    #[arg(long, value_name = "TIME", default_value = "1m")]
    idle: humantime::Duration,
}

pub async fn run(command: Command, json: bool) -> Result<()> {
    let triggers = match command.once {
        true => Triggers::NOW,
        false => Triggers {
            backlog: command.backlog.0,
            delay: command.delay.into(),
            idle: command.idle.into(),
        },
    };
    let client = connect().await?;
    let rest = (triggers.idle.min(triggers.delay) / 4)
        .min(client.session().timers().lease / 2)
        .max(Duration::from_millis(250));
    let mut keeper = Keeper::new(client, triggers);
    loop {
        let mut failures = 0;
        let outcomes = keeper.round().await;
        for (name, warning) in keeper.warnings() {
            output::warn(format!("{}: {}", text::line(name), text::line(warning)));
        }
        for (name, outcome) in outcomes {
            match outcome {
                Ok(kept) => report(&name, kept, json)?,
                Err(error) => {
                    failures += 1;
                    output::warn(format!("{}: {error}", text::line(&name)));
                }
            }
        }
        if command.once {
            let failed = output::counted(failures, "vault");
            ensure!(failures == 0, "{failed} could not be kept; see above");
            return Ok(());
        }
        tokio::time::sleep(rest).await;
    }
}

fn report(name: &str, Kept { trigger, bytes }: Kept, json: bool) -> Result<()> {
    let why = match trigger {
        Trigger::Revocation => "finished a revocation",
        Trigger::Backlog => "took the backlog",
        Trigger::Delay => "a change had waited long enough",
        Trigger::Idle => "the vault was idle",
    };
    output::either(
        json,
        &json!({ "name": name, "trigger": trigger, "bytes": bytes }),
        format!(
            "{}: {why}; copied {} to the standby",
            text::line(name),
            ByteSize(bytes)
        ),
    )
}
