//! Giving a testnet's nodes zones and tiers, as its operator would.

use anyhow::{Context, Result, ensure};
use shardkeep::Operator;
use shardkeep_protocol::policy::{Tier, check_label};

use super::{Testnet, block_on};
use crate::Machine;

/// Zones from names such as `oslo,rome`, or from a count, which names them `z1`, `z2` and so on.
pub fn zones(typed: &str) -> Result<Vec<String>> {
    if let Ok(count) = typed.parse::<u16>() {
        ensure!(count > 0, "there must be at least one zone");
        return Ok((1..=count).map(|number| format!("z{number}")).collect());
    }
    let zone = |name: &str| check_label(name).map(|()| name.to_owned());
    let zones = typed.split(',').map(zone).collect::<Result<_, _>>();
    zones.map_err(anyhow::Error::msg)
}

impl Testnet {
    /// Deals `machines` out over `zones`, and the machines of each zone over `tiers`. They must have
    /// booted once.
    pub fn set_terms(&self, machines: &[Machine], zones: &[String], tiers: &[Tier]) -> Result<()> {
        let one_zone = ["z1".to_owned()];
        let zones = if zones.is_empty() { &one_zone } else { zones };
        block_on(async {
            let operator = Operator::connect(&self.dir).await?;
            for (index, machine) in machines.iter().enumerate() {
                let id = machine.id().context("a node has not booted yet")?;
                let tier = tiers.iter().cycle().nth(index / zones.len()).cloned();
                let terms = tier
                    .unwrap_or_default()
                    .in_zone(&zones[index % zones.len()]);
                operator.set_terms(id, terms).await?;
            }
            Ok(())
        })
    }
}
