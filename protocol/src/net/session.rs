//! A caller that knows the swarm: it finds nodes by id, and keeps itself and them up to date.

mod former_holders;
mod shard_counts;

use std::{collections::BTreeSet, ops::Range, time::Duration};

use bytes::Bytes;
use futures::{StreamExt, stream::FuturesUnordered};
use libp2p::Multiaddr;
use parking_lot::{RwLock, RwLockReadGuard};
use rand::seq::IteratorRandom;
use tokio::{
    sync::watch,
    time::{Instant, timeout_at},
};

pub use self::shard_counts::ShardCounts;
use super::{CallError, Caller, Health};
use crate::{
    directory::{Directory, News},
    fact::Subject,
    id::{NodeId, VaultId},
    limits::DIAL_DEADLINE,
    membership::{Member, NotMember, Peer},
    network::Timers,
    placement::Placement,
    quorum::Standing,
    signed::Invalid,
    stripe::{Stripe, StripeRef},
    time::Timestamp,
    wire::{
        Denial, Op, Reply, VaultOp, VaultReply,
        added::{AddedOp, AddedReply},
    },
};

pub struct Session {
    pub caller: Caller,
    pub health: Health,
    directory: RwLock<Directory>,
    changed: watch::Sender<()>,
    formers: former_holders::Formers,
}

/// A node's answer about a vault.
pub struct Answer {
    pub standing: Standing,
    pub reply: VaultReply,
    pub body: Bytes,
}

impl Session {
    /// `suspect_for` is how long a node that failed stays a last resort.
    pub fn new(caller: Caller, directory: Directory, suspect_for: Duration) -> Self {
        let (health, changed) = (Health::new(suspect_for), watch::Sender::default());
        Self {
            caller,
            health,
            directory: RwLock::new(directory),
            changed,
            formers: Default::default(),
        }
    }

    /// Hold the guard briefly, and never across an `await` or while learning.
    pub fn directory(&self) -> RwLockReadGuard<'_, Directory> {
        self.directory.read_recursive()
    }

    pub fn timers(&self) -> Timers {
        self.directory().network().charter.timers
    }

    /// Fires when the directory has learnt something.
    pub fn changes(&self) -> watch::Receiver<()> {
        self.changed.subscribe()
    }

    pub fn learn(&self, news: News) -> Result<bool, Invalid> {
        let new = self.directory.write().learn(news)?;
        if new {
            self.changed.send_replace(());
        }
        Ok(new)
    }

    pub fn learn_all(&self, news: Vec<News>) {
        for item in news {
            if let Err(why) = self.learn(item) {
                tracing::debug!("ignored news: {why}");
            }
        }
    }

    /// The latest known placement of the same vault.
    pub fn latest(&self, placement: &Placement) -> std::sync::Arc<Placement> {
        self.directory()
            .placement(placement.id())
            .unwrap_or_else(|| placement.clone().into())
    }

    pub fn member(&self, node: NodeId) -> Result<Member, NotMember> {
        self.directory().member(node, Timestamp::now())
    }

    /// Whether there is no reason to expect `node` to fail.
    pub fn is_promising(&self, node: NodeId) -> bool {
        let listed = self
            .directory()
            .ready_list()
            .is_none_or(|list| list.is_live(&node));
        listed && !self.health.is_suspect(node)
    }

    pub async fn call(
        &self,
        peer: &Peer,
        op: Op,
        body: Bytes,
    ) -> Result<(Reply, Bytes), CallError> {
        self.caller.call_peer(peer, op, body).await
    }

    /// Learns the news with which `peer` answers `op`.
    pub async fn pull_news(&self, peer: &Peer, op: Op) -> Result<(), CallError> {
        let (Reply::News(news), _) = self.call(peer, op, Bytes::new()).await? else {
            return Err(CallError::WRONG_REPLY);
        };
        self.learn_all(news);
        Ok(())
    }

    /// Learns the advert of every node that `peer` knows.
    pub async fn pull_adverts(&self, peer: &Peer) -> Result<(), CallError> {
        let endpoint = &self.caller.endpoint;
        self.pull_adverts_on(&endpoint.connect(peer.key, &peer.advert.addresses).await?)
            .await
    }

    pub async fn pull_adverts_on(&self, to: &super::Connection) -> Result<(), CallError> {
        let mut after = None;
        loop {
            let (Reply::Adverts { news, last }, _) = self
                .caller
                .call(to, Op::Adverts { after }, Bytes::new())
                .await?
            else {
                return Err(CallError::WRONG_REPLY);
            };
            self.learn_all(news);
            if last <= after {
                return Ok(());
            }
            after = last;
        }
    }

    /// Asks many nodes for news at once, by address, since their peer keys may have changed.
    /// Returns when all have answered or failed, or shortly after the first answer.
    pub async fn rediscover(&self, bootstrap: &[Multiaddr], vaults: &[VaultId]) {
        const SAMPLE: usize = 4;
        const GRACE: Duration = Duration::from_millis(200);
        let mut places: BTreeSet<_> = {
            let directory = self.directory();
            let nodes = directory.nodes().sample(&mut rand::rng(), SAMPLE);
            let peers = directory
                .ttps()
                .chain(&nodes)
                .filter(|p| p.key != self.caller.endpoint.peer());
            peers
                .flat_map(|peer| peer.advert.addresses.clone())
                .collect()
        };
        places.extend(
            bootstrap
                .iter()
                .cloned()
                .sample(&mut rand::rng(), 2 * SAMPLE),
        );
        places.extend(
            self.caller
                .endpoint
                .discovered()
                .borrow()
                .iter()
                .take(2 * SAMPLE)
                .cloned(),
        );
        let mut answers: FuturesUnordered<_> = places
            .iter()
            .map(|address| self.caller.lookup(address, vaults))
            .collect();
        let mut end = Instant::now() + DIAL_DEADLINE;
        while let Ok(Some(answer)) = timeout_at(end, answers.next()).await {
            if let Ok(news) = answer {
                self.learn_all(news);
                end = end.min(Instant::now() + GRACE);
            }
        }
    }

    /// Asks `node` about a vault. Its certificate may have run out, so reads outlast the TTPs.
    pub async fn ask(
        &self,
        node: NodeId,
        placement: &Placement,
        op: VaultOp,
    ) -> Result<Answer, CallError> {
        let peer = self.directory().peer(node)?;
        self.ask_peer(&peer, placement, op, Bytes::new()).await
    }

    /// Asks `node` about a vault, with a request that an older node does not know.
    pub async fn ask_added(
        &self,
        node: NodeId,
        placement: &Placement,
        op: AddedOp,
    ) -> Result<AddedReply, CallError> {
        let peer = self.directory().peer(node)?;
        let ask = || self.caller.call_added(&peer, op.clone());
        self.introducing(&peer, placement, ask).await
    }

    /// Asks again after telling `peer` what it has missed, and learns of a later placement.
    async fn introducing<T, Asked: Future<Output = Result<T, CallError>>>(
        &self,
        peer: &Peer,
        placement: &Placement,
        ask: impl Fn() -> Asked,
    ) -> Result<T, CallError> {
        let mut outcome = ask().await;
        if let Err(CallError::Denied(Denial::Behind | Denial::Stranger | Denial::Unregistered)) =
            outcome
        {
            self.call(peer, Op::Learn(self.introduction(placement)), Bytes::new())
                .await?;
            outcome = ask().await;
        }
        if let Err(CallError::Denied(Denial::Moved(news))) = &outcome {
            self.learn_all(vec![(**news).clone()]);
        }
        outcome
    }

    async fn ask_peer(
        &self,
        peer: &Peer,
        placement: &Placement,
        op: VaultOp,
        body: Bytes,
    ) -> Result<Answer, CallError> {
        let op = Op::Vault {
            vault: placement.id(),
            epoch: placement.epoch,
            op,
        };
        let ask = || self.call(peer, op.clone(), body.clone());
        match self.introducing(peer, placement, ask).await? {
            (Reply::Vault { standing, reply }, body) => Ok(Answer {
                standing,
                reply,
                body,
            }),
            _ => Err(CallError::WRONG_REPLY),
        }
    }

    /// What a node that missed some gossip needs in order to serve this caller.
    fn introduction(&self, placement: &Placement) -> Vec<News> {
        let directory = self.directory();
        let mut news = directory.essentials();
        news.extend(directory.news_of(Subject::User(self.caller.key.public())));
        news.extend(directory.news_of(Subject::Vault(placement.id())));
        let own = directory.node_of(self.caller.endpoint.peer());
        news.extend(
            placement
                .holders()
                .into_iter()
                .chain(own)
                .flat_map(|n| directory.news_of_node(n)),
        );
        news
    }

    /// Stores one shard and returns once it is on disk. Taking a [`Member`] is what keeps data off
    /// unattested machines: nothing else in this module sends a body.
    pub async fn put_shard(
        &self,
        to: &Member,
        placement: &Placement,
        stripe: &Stripe,
        slot: u8,
        shard: Bytes,
    ) -> Result<Standing, CallError> {
        let op = VaultOp::PutShard {
            stripe: stripe.clone(),
            slot,
        };
        match self.ask_peer(to, placement, op, shard).await? {
            Answer {
                standing,
                reply: VaultReply::Stored,
                ..
            } => Ok(standing),
            _ => Err(CallError::WRONG_REPLY),
        }
    }

    /// Fetches `blocks` of one shard and checks them against the stripe's id.
    pub async fn get_shard(
        &self,
        from: NodeId,
        placement: &Placement,
        stripe: &StripeRef,
        slot: u8,
        blocks: Range<u32>,
    ) -> Result<Bytes, CallError> {
        let op = VaultOp::GetShard {
            stripe: stripe.id,
            slot,
            blocks: blocks.clone(),
        };
        let Answer { reply, body, .. } = self.ask(from, placement, op).await?;
        match reply {
            VaultReply::Shard(proof)
                if proof.proves(placement.code(), stripe, slot, &blocks, &body) =>
            {
                Ok(body)
            }
            _ => Err(CallError::Lied("a shard that fails its hash")),
        }
    }
}
