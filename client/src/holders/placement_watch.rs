//! Looking for a later placement while a request goes unanswered. The cause may well be a busy swarm,
//! so this asks nodes that the client knows, and dials at large only if none of them answers.

use std::time::Duration;

use futures::{StreamExt, stream::FuturesUnordered};
use rand::seq::IteratorRandom;
use shardkeep_protocol::{placement::Placement, wire::Op};
use tokio::time::{Instant, sleep, timeout_at};

use super::Holders;

/// The wait before the first look.
const FIRST: Duration = Duration::from_secs(2);
const LONGEST: Duration = Duration::from_secs(8);
/// The holders that are asked, beside the TTPs.
const HOLDERS: usize = 2;

impl Holders {
    /// Returns when the vault has a later placement. A call to a frozen node takes minutes to fail,
    /// and is not worth them once that node has been replaced.
    pub(crate) async fn superseded(&self, placement: &Placement) {
        let is_latest = || self.placement().epoch <= placement.epoch;
        if is_latest() {
            sleep(FIRST).await;
        }
        let (mut news, mut rest, mut due) = (self.session().changes(), FIRST, Instant::now());
        while is_latest() {
            if timeout_at(due, news.changed()).await.is_err() {
                // The caller may stop polling this at any time.
                tokio::spawn(self.clone().look_for_placement());
                rest = (2 * rest).min(LONGEST);
                due = Instant::now() + rest;
            }
        }
    }

    /// All requests that wait share one look.
    async fn look_for_placement(self) {
        let (session, now) = (self.session(), Instant::now());
        {
            let mut looked = self.0.looked.lock();
            if looked.is_some_and(|at| now < at + FIRST) {
                return;
            }
            *looked = Some(now);
        }
        let peers = {
            let (holders, directory) = (self.placement().holders(), session.directory());
            let holders = holders.into_iter().filter_map(|n| directory.peer(n).ok());
            let mut peers = holders.sample(&mut rand::rng(), HOLDERS);
            peers.extend(directory.ttps().cloned());
            peers
        };
        let (mut answers, mut is_answered) = (FuturesUnordered::new(), false);
        for peer in &peers {
            let vaults = vec![self.id()];
            answers.push(session.pull_news(peer, Op::Lookup { vaults }));
        }
        while let Ok(Some(answer)) = timeout_at(now + LONGEST, answers.next()).await {
            is_answered |= answer.is_ok();
        }
        if !is_answered {
            self.link().refresh(&[self.id()]).await;
        }
    }
}
