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
    holder,
    id::NodeId,
    limits::CALL_DEADLINE,
    net::{Answer, CallError},
    placement::Placement,
    quorum::{self, Answers, Standing},
    wire::{Denial, TtpOp, VaultOp, VaultReply},
};

use super::Repair;
use crate::store::{Cursor, Source};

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

impl Repair {
    /// Succeeds if this node has compared access records with a read quorum within the lease, and does
    /// so first if it has not. With `fresh`, only a comparison that begins after this call will do.
    pub async fn ensure_lease(
        self: &Arc<Self>,
        placement: &Placement,
        fresh: bool,
    ) -> Result<(), Denial> {
        let (asked, term) = (uptime(), self.session.timers().lease);
        let progress = self.vault(placement.id());
        let valid = || {
            progress
                .lease
                .from
                .lock()
                .is_some_and(|from| uptime() < from + term && (!fresh || from >= asked))
        };
        if valid() {
            return Ok(());
        }
        let mut last_began = progress.lease.renewing.lock().await;
        if !valid() && *last_began < asked {
            *last_began = uptime();
            let renewal = async {
                // Once more, if the first try only revealed a newer placement.
                for _ in 0..2 {
                    let placement = self.session.latest(placement);
                    if self.renew(&placement).await {
                        *progress.lease.from.lock() = Some(*last_began);
                    }
                    if valid() || self.session.latest(&placement).epoch == placement.epoch {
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
    async fn renew(self: &Arc<Self>, placement: &Arc<Placement>) -> bool {
        let by_slots = async {
            let enough = |answers: &Answers| quorum::is_fresh(placement, answers, false);
            enough(&self.compare(placement, enough).await)
                .then_some(())
                .ok_or(())
        };
        let by_ttp = async {
            if placement.code().data() > placement.code().parity() {
                return Err(());
            }
            let vault = Some(placement.id());
            let confirmed = self.session.ask_ttp(TtpOp::Confirm { vault }).await;
            confirmed.map_err(drop)?;
            let enough = |answers: &Answers| quorum::is_fresh(placement, answers, true);
            let stands = self.session.latest(placement).epoch == placement.epoch;
            (stands && enough(&self.compare(placement, enough).await))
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
    pub(super) async fn catch_up(self: &Arc<Self>, placement: &Arc<Placement>) -> Result<()> {
        let vault = placement.id();
        let synced_by = |answers: &Answers| holder::synced_by(placement, self.id, answers);
        let answers = self
            .compare(placement, |answers| synced_by(answers).is_some())
            .await;
        let own = self.store.standing(vault);
        if !holder::counts(placement, self.id, own) {
            let epoch = synced_by(&answers).with_context(|| {
                format!("vault {vault:?}: too few of its holders answer for this node to catch up")
            })?;
            if epoch <= own.synced {
                // Its store is new, and the TTP has yet to give it a tenure.
                return Ok(());
            }
            self.store
                .run(move |store| store.set_synced(vault, epoch))
                .await?;
            tracing::info!(?vault, epoch, "caught up with the log");
        }
        Ok(())
    }

    /// Pulls from every node of the first group, and returns once the answers are `enough` or all are
    /// in. Slower pulls go on by themselves.
    async fn compare(
        self: &Arc<Self>,
        placement: &Arc<Placement>,
        enough: impl Fn(&Answers) -> bool,
    ) -> Answers {
        let own = self.store.standing(placement.id());
        let start = |other: NodeId| {
            let (repair, placement) = (self.clone(), placement.clone());
            tokio::spawn(async move { (other, repair.pull(&placement, other).await) })
        };
        let mut partners = holder::partners(placement, self.id, own);
        partners.extend(self.formers(placement));
        let mut pulls: FuturesUnordered<_> = partners.into_iter().map(start).collect();
        let mut answers = Answers::from([(self.id, own)]);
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
    fn formers(&self, placement: &Placement) -> impl Iterator<Item = NodeId> {
        let formers = self.session.formers(placement.id()).into_iter();
        formers.map(|(id, _)| id).filter(|id| *id != self.id)
    }

    /// Pulls from every node that may have some of the log and is up, for as long as a caller can wait.
    pub async fn pull_every_log(&self, placement: &Arc<Placement>) {
        let mut others = placement.sources();
        others.extend(self.formers(placement));
        others.remove(&self.id);
        if let Some(list) = self.session.directory().ready_list() {
            others.retain(|other| list.is_live(other));
        }
        let pulls = others.into_iter().map(|other| self.pull(placement, other));
        let _ = tokio::time::timeout(CALL_DEADLINE / 2, join_all(pulls)).await;
    }

    /// Takes every record that `other` had when this began, and returns its standing at that time.
    pub(super) async fn pull(&self, placement: &Arc<Placement>, other: NodeId) -> Result<Standing> {
        let (vault, store) = (placement.id(), &self.store);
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
            } = self.session.ask(other, placement, op).await?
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
            let compared = &self.vault(vault).compared;
            compared.fetch_add(ids.len() as u64, Relaxed);
            let complete = ids.len() < shardkeep_protocol::limits::PAGE;
            let mut missing = store
                .run(move |store| store.missing_records(vault, &ids))
                .await?;
            while !missing.is_empty() {
                let op = VaultOp::Records {
                    ids: missing.clone(),
                };
                let VaultReply::Records(records) =
                    self.session.ask(other, placement, op).await?.reply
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
                self.repair_soon();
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
}
