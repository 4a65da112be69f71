//! The life of a TTP: it finds the others, and does the leader's work whenever it is elected.

use std::{
    convert::Infallible,
    time::{Duration, Instant},
};

use anyhow::{Result, bail};
use futures::{FutureExt, future::BoxFuture};
use shardkeep_protocol::{membership::Rank, wire::Role};
use tokio::time::{sleep, timeout};

use super::{
    Term, Ttp,
    discovery::call_out,
    raft::{Outdated, Proposal},
};
use crate::worker::Worker;

/// A TTP that starts gives the swarm this long to tell it what it has missed.
const FIRST_CALL: Duration = Duration::from_millis(300);
/// A new leader waits at most this long for the nodes of the last ready list.
const SETTLING: Duration = Duration::from_secs(5);

impl Ttp {
    /// Returns with an error if the TTP must not go on, and without one if the root has removed it.
    pub fn run(&self) -> BoxFuture<'_, Result<()>> {
        async move {
            let outcome = tokio::select! {
                outcome = self.until_removed() => outcome,
                never = self.keep_calling() => match never {},
                Err(error) = self.take_part() => Err(error),
            };
            self.set_term(None);
            self.replica.close().await;
            outcome
        }
        .boxed()
    }

    async fn until_removed(&self) -> Result<()> {
        let (mut changes, key) = (self.session.changes(), self.replica.id.ttp);
        loop {
            let holder = self.session.directory().ttp(key).map(|ttp| ttp.key);
            if !self.session.directory().is_serving(key) {
                return Ok(());
            } else if holder.is_some_and(|peer| peer != self.session.caller.endpoint.peer()) {
                bail!(
                    "a later run has this TTP's key; give each TTP a folder of its own, and check \
                     this machine's clock"
                );
            }
            changes.changed().await?;
        }
    }

    async fn keep_calling(&self) -> Infallible {
        let rest = self.session.timers().offline.min(SETTLING) / 2;
        loop {
            let _ = timeout(4 * rest, call_out(&self.session, &self.bootstrap)).await;
            sleep(rest).await;
            while match self.role() {
                Role::Leader => self.leader.presence().live().count() > 1,
                role => role == Role::Follower,
            } {
                sleep(rest).await;
            }
        }
    }

    async fn take_part(&self) -> Result<Infallible> {
        sleep(FIRST_CALL).await;
        let (start, mut has_complained) = (Instant::now(), false);
        loop {
            match self.replica.found().await {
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
            let deposed = self.replica.elected().await?;
            tokio::select! {
                () = deposed => {}
                outcome = self.lead() => outcome?,
            }
            if self.set_term(None).is_some() {
                tracing::warn!("no longer leading the TTPs");
                self.membership.beat_soon();
            }
        }
    }

    async fn lead(&self) -> Result<()> {
        let Ok((index, _)) = self.replica.propose(Proposal::BeginTerm).await else {
            return Ok(());
        };
        if self.lags() && self.is_outdated().await {
            bail!(Outdated);
        }
        let era = self.session.directory().network().charter.era;
        let start = Rank {
            era,
            reign: index,
            count: 0,
        };
        self.leader.begin_term(start);
        self.admission.begin_term(start);
        self.contributors.lock().clear();
        self.set_term(Some(Term {
            start,
            settled: false,
        }));
        tracing::info!("leading the TTPs");
        self.membership.announce().await?;

        let outdated = async {
            let mut changes = self.session.changes();
            while !(self.lags() && self.is_outdated().await) {
                changes.changed().await?;
            }
            bail!(Outdated)
        };
        tokio::select! {
            outcome = outdated => outcome,
            () = self.keep_updating_voters() => Ok(()),
            outcome = self.run_jobs(start) => outcome,
        }
    }

    fn lags(&self) -> bool {
        // A new fact is learnt while the state is locked, so this order cannot mistake it.
        let known = self.session.directory().last_serial();
        known > self.replica.state().serial
    }

    /// A leader also lags just after it was deposed, and then no majority confirms it.
    async fn is_outdated(&self) -> bool {
        let known = self.session.directory().last_serial();
        self.replica.confirm().await.is_ok() && known > self.replica.state().serial
    }

    async fn keep_updating_voters(&self) {
        let rest = self.session.timers().offline.min(SETTLING) / 8;
        let worker = Worker {
            name: "seating",
            wake: &Default::default(),
            max_backoff: rest,
        };
        let step = || async { self.replica.update_voters().await.map(|()| Some(rest)) };
        worker.run(step).await;
    }

    async fn run_jobs(&self, start: Rank) -> Result<()> {
        while self.is_recovering() {
            sleep(FIRST_CALL).await;
        }
        let longest = self.session.timers().offline.min(SETTLING);
        self.leader.hear_from_swarm(longest).await;
        self.set_term(Some(Term {
            start,
            settled: true,
        }));
        self.leader.run().await
    }
}
