//! Collects the placements that each TTP has signed, to find two for one epoch.

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use anyhow::{Result, bail, ensure};
use bytes::Bytes;
use futures::future::join_all;
use shardkeep_protocol::{
    directory::News,
    fact::FactBody,
    id::{NetworkId, VaultId},
    net::{Caller, Endpoint, Multiaddr, Options},
    placement::Placement,
    wire::{Op, Reply},
};
use tokio::time::timeout;

use super::Violation;

/// A TTP that takes longer is frozen or cut off, and is asked again later.
const DEADLINE: Duration = Duration::from_secs(1);

pub struct Placements {
    caller: Caller,
    seen: BTreeMap<(VaultId, u64), Arc<Placement>>,
    pub violations: Vec<Violation>,
}

impl Placements {
    pub fn new(network: NetworkId) -> Result<Self> {
        let endpoint = Endpoint::start(&Options::default())?;
        let key = endpoint.key().clone();
        Ok(Self {
            caller: Caller {
                endpoint,
                network,
                key,
            },
            seen: BTreeMap::new(),
            violations: vec![],
        })
    }

    /// Waits until all of `addresses` hold the same placements of `vaults` vaults, with no fork.
    pub async fn await_agreement(&mut self, addresses: &[Multiaddr], vaults: usize) -> Result<()> {
        for _ in 0..150 {
            let held = self.collect(addresses).await;
            ensure!(self.violations.is_empty(), "{:?}", self.violations);
            if held
                .iter()
                .all(|one| one.len() == vaults && *one == held[0])
            {
                return Ok(());
            }
            tokio::time::sleep(DEADLINE).await;
        }
        bail!("the TTPs do not come to hold the same {vaults} placements")
    }

    /// Asks each of `addresses` for its facts, and returns the placements that each holds.
    pub async fn collect(&mut self, addresses: &[Multiaddr]) -> Vec<Vec<Arc<Placement>>> {
        let ask = async |address| {
            let connection = self.caller.endpoint.dial(address).await?;
            let op = Op::Facts { after: 0 };
            self.caller.call(&connection, op, Bytes::new()).await
        };
        let answers = join_all(addresses.iter().map(|at| timeout(DEADLINE, ask(at)))).await;
        let held = answers.into_iter().map(|answer| match answer {
            Ok(Ok((Reply::Facts { news, .. }, _))) => news.into_iter().flat_map(placed).collect(),
            _ => vec![],
        });
        let held: Vec<_> = held.collect();
        for placement in held.iter().flatten() {
            let (vault, epoch) = (placement.id(), placement.epoch);
            let first = self.seen.entry((vault, epoch)).or_insert(placement.clone());
            let violation = Violation::Forked { vault, epoch };
            if first != placement && !self.violations.contains(&violation) {
                self.violations.push(violation);
            }
        }
        held
    }
}

fn placed(news: News) -> Option<Arc<Placement>> {
    let News::Fact(fact) = news else { return None };
    match fact.verify().ok()?.into_value().body {
        FactBody::Placement(placement) => Some(placement),
        _ => None,
    }
}
