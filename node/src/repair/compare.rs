//! Comparing logs with a vault's other holders. It keeps this node's log whole, lets a new holder
//! catch up, and earns the lease under which the node may serve others than the owner.

use std::{
    sync::{Arc, atomic::Ordering::Relaxed},
    time::Duration,
};

use anyhow::{Context, Result, bail, ensure};

use futures::{StreamExt, future::join_all, stream::FuturesUnordered};
use rustix::time::{ClockId, clock_gettime};
use shardkeep_protocol::{
    custody,
    id::NodeId,
    limits::CALL_DEADLINE,
    net::{Answer, CallError},
    placement::Placement,
    quorum::{self, Answers, Standing},
    wire::{Denial, TtpOp, VaultOp, VaultReply},
};

use crate::{
    node::{Holder, Node},
    store::{Cursor, Source},
};

/// Time that goes on while the machine is suspended, as a lease must.
fn uptime() -> Duration {
    Duration::try_from(clock_gettime(ClockId::Boottime)).unwrap_or_default()
}

#[derive(Default)]
pub(super) struct Lease {
    /// When the last comparison that reached a quorum began.
    from: parking_lot::Mutex<Option<Duration>>,
    /// When the last renewal ended. The lock makes requests share one.
    renewing: tokio::sync::Mutex<Duration>,
}

/// Succeeds if this node has compared access records with a read quorum within the lease, and does
/// so first if it has not. With `fresh`, only a comparison that begins after this call will do.
pub async fn ensure_lease(
    node: &Arc<Node>,
    holder: &Arc<Holder>,
    placement: &Placement,
    fresh: bool,
) -> Result<(), Denial> {
    let (asked, term) = (uptime(), node.session.timers().lease);
    let holding = holder.holdings.of(placement.id());
    let valid = || {
        holding
            .lease
            .from
            .lock()
            .is_some_and(|from| uptime() < from + term && (!fresh || from >= asked))
    };
    if valid() {
        return Ok(());
    }
    let mut last_began = holding.lease.renewing.lock().await;
    if !valid() && *last_began < asked {
        *last_began = uptime();
        let renewal = async {
            // Once more, if the first try only revealed a newer placement.
            for _ in 0..2 {
                let placement = node.session.latest(placement);
                if renew(node, holder, &placement).await {
                    *holding.lease.from.lock() = Some(*last_began);
                }
                if valid() || node.session.latest(&placement).epoch == placement.epoch {
                    break;
                }
            }
        };
        let _ = tokio::time::timeout(term.min(Duration::from_secs(5)), renewal).await;
    }
    valid().then_some(()).ok_or(Denial::NoLease)
}

/// With more parity than data, k slots can be nodes that were replaced and have not heard. Then
/// either m+1 slots or the TTP must confirm that the placement still stands.
async fn renew(node: &Arc<Node>, holder: &Arc<Holder>, placement: &Arc<Placement>) -> bool {
    let by_slots = async {
        let enough = |answers: &Answers| quorum::is_fresh(placement, answers, false);
        enough(&compare(node, holder, placement, enough).await)
            .then_some(())
            .ok_or(())
    };
    let by_ttp = async {
        if placement.code().data() > placement.code().parity() {
            return Err(());
        }
        let vault = Some(placement.id());
        let confirmed = node.session.ask_ttp(TtpOp::Confirm { vault }).await;
        confirmed.map_err(drop)?;
        let enough = |answers: &Answers| quorum::is_fresh(placement, answers, true);
        let stands = node.session.latest(placement).epoch == placement.epoch;
        (stands && enough(&compare(node, holder, placement, enough).await))
            .then_some(())
            .ok_or(())
    };
    tokio::pin!(by_slots, by_ttp);
    tokio::select! {
        first = &mut by_slots => first.is_ok() || by_ttp.await.is_ok(),
        first = &mut by_ttp => first.is_ok() || by_slots.await.is_ok(),
    }
}

/// Pulls from the other holders, and records it if this node has thereby caught up.
pub(super) async fn catch_up(
    node: &Arc<Node>,
    holder: &Arc<Holder>,
    placement: &Arc<Placement>,
) -> Result<()> {
    let vault = placement.id();
    let synced_by = |answers: &Answers| custody::synced_by(placement, holder.id, answers);
    let answers = compare(node, holder, placement, |answers| {
        synced_by(answers).is_some()
    })
    .await;
    let own = holder.store.standing(vault);
    if !custody::counts(placement, holder.id, own) {
        let epoch = synced_by(&answers).with_context(|| {
            format!("vault {vault:?}: too few of its holders answer for this node to catch up")
        })?;
        if epoch <= own.synced {
            // Its store is new, and the TTP has yet to give it a tenure.
            return Ok(());
        }
        holder
            .store
            .run(move |store| store.set_synced(vault, epoch))
            .await?;
        tracing::info!(?vault, epoch, "caught up with the log");
    }
    Ok(())
}

/// Pulls from every node of the first group, and returns once the answers are `enough` or all are
/// in. Slower pulls go on by themselves.
async fn compare(
    node: &Arc<Node>,
    holder: &Arc<Holder>,
    placement: &Arc<Placement>,
    enough: impl Fn(&Answers) -> bool,
) -> Answers {
    let own = holder.store.standing(placement.id());
    let start = |other: NodeId| {
        let (node, holder, placement) = (node.clone(), holder.clone(), placement.clone());
        tokio::spawn(async move { (other, pull(&node, &holder, &placement, other).await) })
    };
    let mut partners = custody::partners(placement, holder.id, own);
    partners.extend(formers(node, holder, placement));
    let mut pulls: FuturesUnordered<_> = partners.into_iter().map(start).collect();
    let mut answers = Answers::from([(holder.id, own)]);
    while !enough(&answers) {
        match pulls.next().await {
            Some(Ok((other, Ok(standing)))) => drop(answers.insert(other, standing)),
            Some(Ok((other, Err(error)))) => {
                tracing::debug!(?other, "cannot compare logs: {error:#}")
            }
            Some(Err(_)) => {}
            None => break,
        }
    }
    answers
}

/// A former holder erases its log only once the holders have all of it.
fn formers(node: &Node, holder: &Holder, placement: &Placement) -> impl Iterator<Item = NodeId> {
    let formers = node.session.formers(placement.id()).into_iter();
    formers.map(|(id, _)| id).filter(|id| *id != holder.id)
}

/// Pulls from every node that may have some of the log and is up, for as long as a caller can wait.
pub async fn pull_every_log(node: &Node, holder: &Holder, placement: &Arc<Placement>) {
    let mut others = placement.sources();
    others.extend(formers(node, holder, placement));
    others.remove(&holder.id);
    if let Some(list) = node.session.directory().ready_list() {
        others.retain(|other| list.is_live(other));
    }
    let pulls = others
        .into_iter()
        .map(|other| pull(node, holder, placement, other));
    let _ = tokio::time::timeout(CALL_DEADLINE / 2, join_all(pulls)).await;
}

/// Takes every record that `other` had when this began, and returns its standing at that time.
pub(super) async fn pull(
    node: &Node,
    holder: &Holder,
    placement: &Arc<Placement>,
    other: NodeId,
) -> Result<Standing> {
    let (vault, store) = (placement.id(), &holder.store);
    let mut cursor = store.run(move |store| store.cursor(vault, other)).await?;
    loop {
        let op = VaultOp::Ids {
            from: cursor.store,
            after: cursor.after,
        };
        let Answer {
            standing,
            reply: VaultReply::Ids { ids, last },
            ..
        } = node.session.ask(other, placement, op).await?
        else {
            bail!(CallError::WRONG_REPLY)
        };
        if ids.is_empty() {
            return Ok(standing);
        }
        let next = Cursor {
            store: standing.store,
            after: last,
        };
        ensure!(
            next.store != cursor.store || next.after > cursor.after,
            CallError::WRONG_REPLY
        );
        let compared = &holder.holdings.of(vault).compared;
        compared.fetch_add(ids.len() as u64, Relaxed);
        let complete = ids.len() < shardkeep_protocol::limits::PAGE;
        let mut missing = store
            .run(move |store| store.missing_records(vault, &ids))
            .await?;
        while !missing.is_empty() {
            let op = VaultOp::Records {
                ids: missing.clone(),
            };
            let VaultReply::Records(records) = node.session.ask(other, placement, op).await?.reply
            else {
                bail!(CallError::WRONG_REPLY)
            };
            let (placement, before) = (placement.clone(), missing.len());
            missing = store
                .run(move |store| {
                    store.receive(&placement, records, Source::Holder)?;
                    store.missing_records(vault, &missing)
                })
                .await?;
            ensure!(
                missing.len() < before,
                "it lists records that it does not hand over"
            );
            holder.holdings.repair_soon();
        }
        cursor = next;
        store
            .run(move |store| store.set_cursor(vault, other, next))
            .await?;
        if complete {
            return Ok(standing);
        }
    }
}
