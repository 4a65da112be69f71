//! Reaching whichever TTP leads. Only the leader acts on a request, so it can go to several.

use std::{collections::BTreeSet, sync::Arc, time::Duration};

use bytes::Bytes;
use futures::{FutureExt, StreamExt, future::BoxFuture, stream::FuturesUnordered};
use tokio::time::{Instant, sleep};

use super::{CallError, NetError, Session};
use crate::{
    limits::ELECTION_DEADLINE,
    membership::Peer,
    wire::{Denial, Op, Reply, TtpOp, TtpReply},
};

/// How long a TTP has to answer before the next is asked as well.
const HEAD_START: Duration = Duration::from_secs(1);
/// The rest between two rounds in which no TTP led.
const REST: Duration = Duration::from_millis(150);

impl Session {
    /// Asks the leader, and waits out an election. News in the reply is learnt.
    pub fn ask_ttp(&self, op: TtpOp) -> BoxFuture<'_, Result<TtpReply, CallError>> {
        async { Ok(self.ask_leader(op).await?.1) }.boxed()
    }

    /// The same, and says who answered.
    pub async fn ask_leader(&self, op: TtpOp) -> Result<(Arc<Peer>, TtpReply), CallError> {
        let end = Instant::now() + ELECTION_DEADLINE;
        let (mut round, mut asked) = (self.leader_last(), BTreeSet::new());
        let mut calls = FuturesUnordered::new();
        let mut failure = NetError::Dial("no TTP has announced itself".into()).into();
        loop {
            if let Some(ttp) = std::iter::from_fn(|| round.pop()).find(|ttp| asked.insert(ttp.key))
            {
                let op = op.clone();
                calls.push(async move { (self.ask_one_ttp(&ttp, op).await, ttp) });
            }
            let is_electing = matches!(failure, CallError::Denied(_));
            let has_more = !round.is_empty() || is_electing && Instant::now() < end;
            if calls.is_empty() && !has_more {
                return Err(failure);
            }
            let pause = if calls.is_empty() { REST } else { HEAD_START };
            tokio::select! {
                Some((outcome, ttp)) = calls.next() => {
                    asked.remove(&ttp.key);
                    match outcome {
                        Err(CallError::Denied(Denial::NotLeader(news))) => {
                            self.learn_all(news);
                            failure = Denial::NotLeader(vec![]).into();
                        }
                        Err(CallError::Net(_)) if is_electing => {}
                        Err(error @ CallError::Net(_)) => failure = error,
                        outcome => return Ok((ttp, outcome?)),
                    }
                }
                () = sleep(pause), if has_more => {
                    if round.is_empty() {
                        round = self.leader_last();
                    }
                }
            }
        }
    }

    fn leader_last(&self) -> Vec<Arc<Peer>> {
        let mut ttps: Vec<_> = self.directory().ttps().cloned().collect();
        ttps.sort_by_key(|ttp| ttp.leads());
        ttps
    }

    /// Asks this TTP, whether it leads or not.
    pub async fn ask_one_ttp(&self, ttp: &Peer, op: TtpOp) -> Result<TtpReply, CallError> {
        let (Reply::Ttp(reply), _) = self.call(ttp, Op::Ttp(op), Bytes::new()).await? else {
            return Err(CallError::WRONG_REPLY);
        };
        if let TtpReply::News(news) = &reply {
            self.learn_all(news.clone());
        }
        Ok(reply)
    }
}
