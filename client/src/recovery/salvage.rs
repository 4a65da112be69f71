//! The owner's way out when fewer than k holders have the log. Nodes will not guess that what is left
//! is all, so the owner has them pool it and says that it is to count.
//!
//! Nothing is erased for this. A machine that comes back later adds its log to the rest.

use std::{collections::BTreeMap, time::Duration};

use futures::future::{BoxFuture, join_all};
use shardkeep_protocol::{
    id::NodeId,
    limits::MAX_HEAD,
    net::{CallError, Faults},
    placement::Placement,
    time::Timestamp,
    wire::{
        Denial, TtpOp, VaultOp, VaultReply,
        added::{
            AddedOp, AddedReply,
            salvage::{SalvageOp, SalvageReply},
        },
    },
};
use tokio::time::{Instant, sleep, timeout};

use crate::{
    Error, Result,
    base::VaultPath,
    catalogue::{CatalogueRepair, VaultCopy},
    holders::Holders,
    log::{Log, View},
    standby,
};

/// For new holders to hear of their slots, and for a new leader of the TTPs to hear from the swarm.
const SETTLING: Duration = Duration::from_secs(30);
const REST: Duration = Duration::from_millis(500);
/// A log that takes longer than this to read is not taken for lost, only for unread.
const READING: Duration = Duration::from_secs(20);

/// What is left of a vault's log.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Remains {
    /// Whether the vault can be read as it is.
    pub is_readable: bool,
    /// The slots whose holders answer and have their own log.
    pub logs: usize,
    /// Whether those are enough to know of every acknowledged change.
    pub is_complete: bool,
    /// The holders that do not answer. They may have more.
    pub absent: Faults,
    /// The most shards that one holder has and no surviving commit names.
    pub unnamed_shards: u64,
    /// Whether this machine has seen commits that it cannot give back to the holders, since those
    /// before them are lost. The vault is then copied anew from what it has seen.
    pub needs_copy: bool,
    answering: usize,
    records: u64,
}

/// What a salvaged vault has.
#[non_exhaustive]
pub struct Salvaged {
    /// The time of the latest change that it has.
    pub last_change: Option<Timestamp>,
    /// The pages of the catalogue that had to be given up. Files that they named may be missing.
    pub lost_pages: usize,
    /// The files of which too few shards are in reach.
    pub unreadable: Vec<VaultPath>,
}

/// One holder's answer, once it has taken every log in its reach.
struct Pooled {
    counted: bool,
    records: u64,
    strays: u64,
}

/// Has the holders pool their logs and what this machine has seen, which is always harmless, and
/// says what that comes to.
pub(crate) async fn log_remains(log: &Log) -> Result<Remains> {
    log.require_own("salvage")?;
    log.holders.link().refresh(&[log.id()]).await;
    let (placement, seen) = (log.placement(), log.view());
    let (pooled, absent) = pool_logs(&log.holders, &placement).await;
    let give = |node: &NodeId| give_back(&log.holders, *node, &placement, &seen);
    let needs_copy = !pooled.is_empty() && !join_all(pooled.keys().map(give)).await.contains(&true);
    let (pooled, _) = pool_logs(&log.holders, &placement).await;
    let slots = placement.log_group().slots.iter();
    let logs = slots.filter(|slot| pooled.get(&slot.holder.node).is_some_and(|p| p.counted));
    let (logs, code) = (logs.count(), log.code());
    Ok(Remains {
        is_readable: logs >= code.data(),
        logs,
        // A write is on all but fewer than this many slots.
        is_complete: logs >= code.data().min(code.parity()),
        absent,
        unnamed_shards: pooled.values().map(|p| p.strays).max().unwrap_or(0),
        needs_copy,
        answering: pooled.len(),
        records: pooled.values().map(|p| p.records).max().unwrap_or(0),
    })
}

/// Makes the vault readable and writable from `remains`, and checks each file's shards.
pub(crate) fn salvage<'a>(
    damaged: &'a VaultCopy,
    remains: &'a Remains,
) -> BoxFuture<'a, Result<(VaultCopy, Salvaged)>> {
    Box::pin(async move {
        damaged.log.require_own("salvage")?;
        remains.check()?;
        let vault = if remains.needs_copy {
            copy_from_cache(damaged).await?
        } else {
            if !remains.is_readable {
                settle(&damaged.log).await?;
            }
            damaged.current().await?
        };
        let times = vault
            .commits(8)
            .await?
            .into_iter()
            .map(|commit| commit.time);
        let lost_pages = match vault.repair_catalogue(false).await? {
            CatalogueRepair::Without(pages) => pages,
            CatalogueRepair::Nothing => 0,
        };
        let salvaged = Salvaged {
            last_change: times.max().flatten(),
            lost_pages,
            unreadable: vault.unreadable_files().await?,
        };
        Ok((vault, salvaged))
    })
}

/// Asks until the holders that answer have the same log, or get no further.
async fn pool_logs(holders: &Holders, placement: &Placement) -> (BTreeMap<NodeId, Pooled>, Faults) {
    let mut before = None;
    loop {
        let (pooled, absent) = ask_for_logs(holders, placement, false).await;
        let sizes: Vec<_> = pooled.values().map(|p| p.records).collect();
        let least = sizes.iter().min().copied();
        if least == sizes.iter().max().copied() || least <= before {
            return (pooled, absent);
        }
        before = least;
    }
}

async fn ask_for_logs(
    holders: &Holders,
    placement: &Placement,
    settle: bool,
) -> (BTreeMap<NodeId, Pooled>, Faults) {
    let (vault, epoch) = (holders.id(), placement.epoch);
    let ask = async |node| {
        let op = AddedOp::Salvage(SalvageOp::Logs {
            vault,
            epoch,
            settle,
        });
        (node, holders.session().ask_added(node, placement, op).await)
    };
    let (mut pooled, mut absent) = (BTreeMap::new(), Faults::default());
    for (node, answer) in join_all(placement.holders().into_iter().map(ask)).await {
        match answer {
            Ok(AddedReply::Salvage(SalvageReply::Logs {
                counted,
                records,
                strays,
            })) => {
                pooled.insert(
                    node,
                    Pooled {
                        counted,
                        records,
                        strays,
                    },
                );
            }
            Err(CallError::Denied(Denial::Malformed(_))) => {
                let why = "it runs a version that cannot salvage; upgrade it";
                absent.0.insert(node, Denial::Rejected(why.into()).into());
            }
            other => drop(
                absent
                    .0
                    .insert(node, other.err().unwrap_or(CallError::WRONG_REPLY)),
            ),
        }
    }
    (pooled, absent)
}

/// Hands `node` the records of `seen` that it lacks, and returns whether it then has them all.
async fn give_back(holders: &Holders, node: NodeId, placement: &Placement, seen: &View) -> bool {
    let (records, session) = (seen.in_order(), holders.session());
    let lacking = async || {
        let ids: Vec<_> = records.iter().map(|record| record.id).collect();
        let op = VaultOp::View {
            have: ids.clone(),
            heads: ids,
        };
        let VaultReply::View { heads, covers, .. } =
            session.ask(node, placement, op).await.ok()?.reply
        else {
            return None;
        };
        let lacking = records
            .iter()
            .filter(|r| !heads.contains(&r.id) && !covers.contains(&r.id));
        Some(Vec::from_iter(
            lacking.map(|record| record.signed().clone()),
        ))
    };
    let Some(mut waiting) = lacking().await else {
        return false;
    };
    while !waiting.is_empty() {
        let sizes = waiting.iter().scan(0, |size, record| {
            *size += record.size() + 256;
            Some(*size)
        });
        let fitting = sizes.take_while(|size| *size < MAX_HEAD / 2).count().max(1);
        let records = waiting.drain(..fitting).collect();
        if session
            .ask(node, placement, VaultOp::Append { records })
            .await
            .is_err()
        {
            return false;
        }
    }
    true
}

/// Has the TTP fill the slots of absent holders, and every holder count the pooled log as whole.
async fn settle(log: &Log) -> Result<()> {
    let end = Instant::now() + SETTLING;
    loop {
        let replaced = replace_absent(&log.holders).await;
        let placement = log.placement();
        let (pooled, absent) = pool_logs(&log.holders, &placement).await;
        let answering = placement
            .log_group()
            .slots_on(|node| pooled.contains_key(&node));
        let most = pooled.values().map(|p| p.records).max();
        // A holder that settled on less than the others have could hide that from a reader.
        let outcome = if answering.len() < log.code().data() {
            Err(Error::invalid(format!(
                "too few holders answer ({absent}), and no spare node has taken their slots; bring them back or add nodes"
            )))
        } else if pooled.values().all(|p| Some(p.records) == most) {
            ask_for_logs(&log.holders, &placement, true).await;
            let read = timeout(READING, log.read_log()).await;
            read.unwrap_or(Err(Error::invalid(
                "the holders did not give the log in time",
            )))
        } else {
            Err(Error::invalid(
                "some holders cannot take the logs of the others; check that they can reach each other and have room",
            ))
        };
        match outcome {
            Ok(_) => return Ok(()),
            Err(error) if Instant::now() > end => return Err(replaced.err().unwrap_or(error)),
            Err(_) => sleep(REST).await,
        }
        log.holders.link().refresh(&[log.id()]).await;
    }
}

async fn replace_absent(holders: &Holders) -> Result<()> {
    let (session, op) = (
        holders.session(),
        SalvageOp::Replace {
            vault: holders.id(),
        },
    );
    let found = session.ask_leader(TtpOp::Confirm { vault: None });
    let (leader, _) = found.await.map_err(Error::ttp)?;
    let reply = session
        .caller
        .call_added(&leader, AddedOp::Salvage(op))
        .await;
    let AddedReply::Salvage(SalvageReply::Placed(news)) = reply.map_err(Error::ttp)? else {
        return Err(Error::ttp(CallError::WRONG_REPLY));
    };
    session.learn_all(news);
    Ok(())
}

/// The cache has the catalogue, and the shards need no log, so the vault can be copied as one is
/// for a standby. The old copy goes to the trash only once that is done.
async fn copy_from_cache(damaged: &VaultCopy) -> Result<VaultCopy> {
    let (seen, standby) = (damaged.log.view(), standby::standby_or_new(damaged).await?);
    let wants_standby = seen.access.standby().1;
    standby::sync(damaged, seen, &standby, standby.log.read_log().await?).await?;
    let (vault, _) =
        standby::restore_from_standby(damaged.log.account(), &damaged.log.name(), false).await?;
    if !wants_standby {
        standby::set_standby(&vault, false).await?;
    }
    Ok(vault)
}

impl Remains {
    /// Fails where going on would only hide what is wrong.
    pub fn check(&self) -> Result<()> {
        let why = if self.answering == 0 {
            format!(
                "none of its holders answers ({}); start them first",
                self.absent
            )
        } else if self.is_readable && self.needs_copy {
            "the vault can be read, but this machine has seen changes that the holders have lost; `get` what you need here, then delete this machine's cache".into()
        } else if self.records == 0 && self.unnamed_shards > 0 && !self.needs_copy {
            "no holder in reach has any of the log, which has the keys to the shards; run this on a machine that has used the vault, since its cache has them too, or use `shardkeep vault restore --from-standby`".into()
        } else if self.records == 0 && !self.absent.0.is_empty() && !self.needs_copy {
            format!(
                "no holder in reach has any of the log, and the others may ({}); start them first",
                self.absent
            )
        } else {
            return Ok(());
        };
        Err(Error::invalid(format!("{why}; nothing was changed")))
    }
}
