//! The life of a TTP: it finds the others, and does the leader's work whenever it is elected.

use std::{
    convert::Infallible,
    sync::Arc,
    time::{Duration, Instant},
};

use anyhow::{Result, bail};
use futures::{FutureExt, future::BoxFuture};
use shardkeep_protocol::{membership::Rank, wire::Role};
use tokio::{
    task::JoinSet,
    time::{sleep, timeout},
};

use super::{
    Outdated, Ttp, audit, burial,
    council::{Motion, call_out},
    growth, moves,
    presence::Presence,
    watch,
};
use crate::{membership, node::Node, worker::Worker};

/// A TTP that starts gives the swarm this long to tell it what it has missed.
const FIRST_CALL: Duration = Duration::from_millis(300);
/// A new leader waits at most this long for the nodes of the last ready list.
const SETTLING: Duration = Duration::from_secs(5);

/// What a TTP knows only while it leads.
#[derive(Clone, Copy)]
pub(super) struct Reign {
    pub start: Rank,
    /// Whether it has heard from the swarm, so that it may choose nodes.
    pub settled: bool,
}

/// Returns with an error if the TTP must not go on, and without one if the root has removed it.
pub fn serve(node: Arc<Node>) -> BoxFuture<'static, Result<()>> {
    async move {
        let Some(ttp) = &node.ttp else { return Ok(()) };
        let outcome = tokio::select! {
            outcome = ttp.dismissed(&node) => outcome,
            never = ttp.keep_calling(&node) => match never {},
            Err(error) = ttp.take_part(&node) => Err(error),
        };
        ttp.reign.send_replace(None);
        ttp.council.close().await;
        outcome
    }
    .boxed()
}

impl Ttp {
    /// Why it stands aside, while it does.
    pub fn fault(&self) -> Option<String> {
        self.council.fault()
    }

    pub fn look_after_journal(&self) -> Result<()> {
        self.council.look_after_journal()
    }

    pub fn role(&self) -> Role {
        match (self.reign.borrow().is_some(), self.council.has_vote()) {
            (true, _) if self.is_recovering() => Role::Recovering,
            (true, _) => Role::Leader,
            (false, false) => Role::Joining,
            (false, true) if self.council.follows() => Role::Follower,
            (false, true) => Role::Electing,
        }
    }

    async fn dismissed(&self, node: &Node) -> Result<()> {
        let (mut changes, key) = (node.session.changes(), self.council.seat.ttp);
        loop {
            let holder = node.session.directory().ttp(key).map(|ttp| ttp.key);
            if !node.session.directory().is_serving(key) {
                return Ok(());
            } else if holder.is_some_and(|peer| peer != node.session.caller.endpoint.peer()) {
                bail!(
                    "a later run has this TTP's key; give each TTP a folder of its own, and check \
                     this machine's clock"
                );
            }
            changes.changed().await?;
        }
    }

    async fn keep_calling(&self, node: &Node) -> Infallible {
        let rest = node.session.timers().offline.min(SETTLING) / 2;
        loop {
            let _ = timeout(4 * rest, call_out(node)).await;
            sleep(rest).await;
            while match self.role() {
                Role::Leader => self.presence.lock().live().count() > 1,
                role => role == Role::Follower,
            } {
                sleep(rest).await;
            }
        }
    }

    async fn take_part(&self, node: &Arc<Node>) -> Result<Infallible> {
        sleep(FIRST_CALL).await;
        let (start, mut has_complained) = (Instant::now(), false);
        loop {
            match self.council.found().await {
                Ok(true) => break,
                Err(error) if error.is::<Outdated>() => return Err(error),
                Err(why) if start.elapsed() > SETTLING && !has_complained => {
                    has_complained = true;
                    tracing::warn!("{why:#}");
                }
                _ => {}
            }
            sleep(FIRST_CALL).await;
        }
        loop {
            let deposed = self.council.elected().await?;
            tokio::select! {
                () = deposed => {}
                outcome = self.lead(node) => outcome?,
            }
            if self.reign.send_replace(None).is_some() {
                tracing::warn!("no longer leading the TTPs");
                node.membership.beat.notify_one();
            }
        }
    }

    async fn lead(&self, node: &Arc<Node>) -> Result<()> {
        let Ok((reign, _)) = self.council.pass(Motion::Convene).await else {
            return Ok(());
        };
        if self.lags(node) && self.is_outdated(node).await {
            bail!(Outdated);
        }
        let era = node.session.directory().network().charter.era;
        let start = Rank {
            era,
            reign,
            count: 0,
        };
        *self.presence.lock() = Presence::new(start);
        *self.docket.lock() = Default::default();
        *self.certified.lock() = start;
        self.witnesses.lock().clear();
        self.reign.send_replace(Some(Reign {
            start,
            settled: false,
        }));
        tracing::info!("leading the TTPs");
        membership::announce(node).await?;

        let outdated = async {
            let mut changes = node.session.changes();
            while !(self.lags(node) && self.is_outdated(node).await) {
                changes.changed().await?;
            }
            bail!(Outdated)
        };
        tokio::select! {
            outcome = outdated => outcome,
            () = self.keep_seating(node) => Ok(()),
            outcome = self.govern(node, start) => outcome,
        }
    }

    fn lags(&self, node: &Node) -> bool {
        // A new fact is learnt while the state is locked, so this order cannot mistake it.
        let known = node.session.directory().last_serial();
        known > self.state.read().serial
    }

    /// A leader also lags just after it was deposed, and then no majority confirms it.
    async fn is_outdated(&self, node: &Node) -> bool {
        let known = node.session.directory().last_serial();
        self.council.confirm().await.is_ok() && known > self.state.read().serial
    }

    async fn keep_seating(&self, node: &Node) {
        let rest = node.session.timers().offline.min(SETTLING) / 8;
        let worker = Worker {
            name: "seating",
            wake: &Default::default(),
            patience: rest,
        };
        let step = || async { self.council.reseat().await.map(|()| Some(rest)) };
        worker.run(step).await;
    }

    async fn govern(&self, node: &Arc<Node>, start: Rank) -> Result<()> {
        while self.is_recovering() {
            sleep(FIRST_CALL).await;
        }
        let last = node.session.directory().ready_list().cloned();
        let last = last.unwrap_or_default().members;
        let end = Instant::now() + node.session.timers().offline.min(SETTLING);
        while Instant::now() < end
            && last
                .keys()
                .any(|n| self.presence.lock().heard(*n).is_none())
        {
            sleep(Duration::from_millis(20)).await;
        }
        self.take_stock(node, Duration::ZERO);
        self.reign.send_replace(Some(Reign {
            start,
            settled: true,
        }));
        let mut workers = JoinSet::new();
        workers.spawn(watch::watch(node.clone()));
        workers.spawn(burial::bury(node.clone()));
        workers.spawn(audit::keep_auditing(node.clone()));
        workers.spawn(moves::keep_moving(node.clone()));
        workers.spawn(growth::keep_counting(node.clone()));
        // A worker ends only by panicking. A leader without it would look healthy and not be.
        Ok(workers.join_next().await.transpose().map(drop)?)
    }
}
