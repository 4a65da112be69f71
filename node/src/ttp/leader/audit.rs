//! The TTP's own audits: on a schedule, sooner after a report, and again while a node keeps failing.

use std::{
    collections::BTreeSet,
    sync::Arc,
    time::{Duration, Instant},
};

use shardkeep_protocol::{
    audit::{
        report::Outcome,
        strikes::{self, Observation, Strikes},
        token::Spent,
    },
    id::{NodeId, UserId},
    net::{
        CallError, Session,
        audit::{Auditor, Examined},
    },
    placement::Placement,
    time::Timestamp,
    wire::VaultOp,
};
use tokio::task::JoinSet;

use super::Leader;
use crate::ttp::state::{Ban, Command};

/// Reports share one ping within this time. It is short, so that false ones cannot mask a true one.
const PING_GAP: Duration = Duration::from_secs(1);

/// Several, so that a node that drags out one audit does not hold up the rest.
const AT_ONCE: usize = 4;
/// A ban lasts this many grace periods: a day, by default.
const BAN: u32 = 24;

impl Leader {
    pub(super) async fn keep_auditing(self: Arc<Self>) {
        let (start, mut strikes, mut audits) = (Instant::now(), Strikes::default(), JoinSet::new());
        loop {
            let (timers, now) = (self.session.timers(), Instant::now());
            {
                let (state, mut queue) = (self.replica.state(), self.audit_queue.lock());
                queue.track(state.vaults.keys().copied(), timers.audit, now);
                strikes.retain(|holder, vault| {
                    let placement = state.vaults.get(&vault);
                    placement.is_some_and(|p| p.tenures_of(holder).next().is_some())
                });
                let due = std::iter::from_fn(|| state.vaults.get(&queue.begin_next(now)?));
                for placement in due.take(AT_ONCE - audits.len()) {
                    audits.spawn(audit(self.session.clone(), placement.clone()));
                }
            }
            let (placement, examined) = tokio::select! {
                Some(ended) = audits.join_next() => match ended {
                    Ok(done) => done,
                    Err(error) => std::panic::resume_unwind(error.into_panic()),
                },
                () = tokio::time::sleep(timers.offline / 8) => continue,
            };
            let in_doubt = self.judge(&mut strikes, start.elapsed(), &placement, &examined);
            let rest = match in_doubt.await {
                true => timers.audit.min(strikes::spacing(timers.replace)),
                false => timers.audit,
            };
            (self.audit_queue.lock()).finish(placement.id(), Instant::now() + rest);
        }
    }

    /// Counts strikes, and bans those that are out. Returns whether to look again soon.
    async fn judge(
        &self,
        strikes: &mut Strikes,
        clock: Duration,
        placement: &Placement,
        examined: &[Examined],
    ) -> bool {
        let (vault, grace) = (placement.id(), self.session.timers().replace);
        let passed = |holder: NodeId| {
            (examined.iter())
                .any(|e| e.finding.id == holder && e.finding.outcome == Outcome::Passed)
        };
        tracing::info!(
            ?vault,
            passed = examined.iter().filter(|e| passed(e.finding.id)).count(),
            of = examined.len(),
            "audited"
        );
        let mut in_doubt = false;
        for Examined {
            finding, status, ..
        } in examined
        {
            let (id, outcome, now) = (finding.id, finding.outcome, Timestamp::now());
            let store = self.presence.lock().heard(id).map(|h| h.storage.store);
            let banned = self
                .replica
                .state()
                .bans
                .of(id, vault, now)
                .map(|b| b.store);
            // A node that is down is for the ready list to deal with.
            let Some(store) = store.filter(|store| banned != Some(*store)) else {
                continue;
            };
            // A full node cannot rebuild. If it owns up, its slot is moved once another has room.
            let is_banned = self.presence.lock().banned.contains(&id);
            if outcome == Outcome::Lacking && status.lacking > 0 && self.is_full(id) && !is_banned {
                strikes.pardon(id, vault);
                continue;
            }
            if let Some(reason) = &finding.reason {
                tracing::warn!(?vault, node = ?id, "failed an audit: {reason}");
                in_doubt = true;
                // With fewer than k sound slots, the node has nothing to rebuild from, and the
                // fault may be the writer's or this TTP's.
                let mut groups = placement
                    .groups
                    .iter()
                    .filter(|g| g.holders().contains(&id));
                if groups.any(|group| {
                    let sound = group.slots.iter().filter(|slot| passed(slot.holder.node));
                    sound.count() < placement.code().data()
                }) {
                    strikes.pardon(id, vault);
                    continue;
                }
            }
            let seen = Observation {
                outcome,
                blocks: finding.blocks,
                repaired: status.repair_written_in_all,
            };
            if let Some(out) = strikes.observe((id, vault), seen, clock, grace) {
                tracing::warn!(?vault, node = ?id, "struck out for failing audits");
                let ban = Ban {
                    node: id,
                    store,
                    vault,
                    owner: placement.vault.owner,
                    own_fault: out.own_fault,
                    from: now,
                    until: now.plus(BAN * grace),
                };
                if let Err(error) = self.replica.decide(Command::Ban(ban)).await {
                    tracing::warn!("cannot record a ban: {error}");
                }
            }
        }
        in_doubt
    }

    /// A report decides nothing. It only makes the TTP ping and audit sooner than it would have.
    pub fn follow_up_report(
        self: &Arc<Self>,
        user: UserId,
        placement: &Arc<Placement>,
        reported: &[NodeId],
    ) {
        let (timers, now) = (self.session.timers(), Instant::now());
        let mut suspects = placement.holders();
        suspects.retain(|holder| reported.contains(holder));
        // The dead need no audit.
        let is_up = (suspects.iter()).any(|id| self.presence.lock().heard(*id).is_some());
        let (state, mut queue) = (self.replica.state(), self.audit_queue.lock());
        if is_up {
            queue.track(state.vaults.keys().copied(), timers.audit, now);
            queue.report(user, placement.id(), 2 * timers.offline, now);
        }
        suspects.retain(|id| queue.should_ping(*id, PING_GAP, now));
        for id in suspects {
            let (leader, placement) = (self.clone(), placement.clone());
            tokio::spawn(async move {
                let ping = VaultOp::Status { heads: vec![] };
                let answer = leader.session.ask(id, &placement, ping).await;
                if let Err(CallError::Net(_)) = answer {
                    leader.presence.lock().dismiss(id);
                    leader.list_due.notify_one();
                }
            });
        }
    }
}

async fn audit(
    session: Arc<Session>,
    placement: Arc<Placement>,
) -> (Arc<Placement>, Vec<Examined>) {
    let auditor = Auditor::new(&session);
    let listing = auditor.list(&placement, &BTreeSet::new()).await;
    let examined = auditor.examine(&listing, &Spent::default()).await;
    (listing.placement, examined)
}
