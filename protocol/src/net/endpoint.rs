//! One program's place on the network: a fresh peer key, and connections to others.

use std::{collections::HashMap, io, num::NonZeroU32, sync::Arc, time::Duration};

use futures::future::BoxFuture;
use libp2p::Multiaddr;
use parking_lot::Mutex;
use tokio::sync::{mpsc, watch};

use super::{
    connection::Connection,
    counters::{Counters, SharedCounters},
    dial::Dial,
    driver::{Command, Driver},
    frame::{Frame, FrameError},
    inbox::Inbox,
    limiter::{Limiter, Party},
    reach::Reach,
};
use crate::{
    id::{NetworkId, PeerKey, UserId},
    limits::{REQUEST_RATE, TRANSFER_DEADLINE},
    signed::SigningKey,
    text,
};

#[derive(Clone, Debug, PartialEq, thiserror::Error)]
pub enum NetError {
    #[error("connection refused")]
    Refused,
    #[error("cannot connect: {0}")]
    Dial(String),
    #[error("another program now answers at its address")]
    OtherPeer,
    #[error("the connection closed")]
    Closed,
    #[error("no answer for {} s", .0.as_secs())]
    Silent(Duration),
    #[error(transparent)]
    Frame(#[from] FrameError),
}

impl NetError {
    /// The transports hand back text only, by the time that DNS has wrapped their errors.
    pub(super) fn dial(why: &str) -> Self {
        if why.contains("Connection refused") {
            Self::Refused
        } else if why.contains("Connection reset") {
            Self::Closed
        } else {
            Self::Dial(text::line(why))
        }
    }
}

/// What to do with a gossiped message. Only new ones are passed on.
pub enum Verdict {
    New,
    Old,
    Invalid,
}

/// What a node does with the traffic that others start.
pub trait Service: Send + Sync + 'static {
    fn answer(
        self: Arc<Self>,
        from: PeerKey,
        request: Result<Frame, FrameError>,
    ) -> BoxFuture<'static, Frame>;

    fn heard(&self, gossip: &[u8]) -> Verdict;
}

#[derive(Clone, Debug, Default)]
pub struct Options {
    pub listen: Vec<Multiaddr>,
    /// The network whose gossip to join. Clients join none.
    pub gossip: Option<NetworkId>,
    pub mdns: bool,
    /// Whether to relay for the members that ask.
    pub relay: bool,
    /// In place of [`REQUEST_RATE`].
    pub request_rate: Option<NonZeroU32>,
}

/// What the endpoint and its driver both see.
pub(super) struct Shared {
    pub(super) inbox: Arc<Inbox>,
    pub(super) shared_counters: SharedCounters,
    pub(super) listening: watch::Sender<Vec<Multiaddr>>,
    pub(super) discovered: watch::Sender<Vec<Multiaddr>>,
    pub(super) reach: watch::Sender<Reach>,
    /// For each peer, the one in use and then those that can stand in for it.
    connections: Mutex<HashMap<PeerKey, Vec<Connection>>>,
    pub(super) dials: Mutex<HashMap<Multiaddr, Dial>>,
}

impl Shared {
    /// Makes `connection` the way to its peer, unless a better one is open.
    pub(super) fn remember(&self, connection: &Connection) {
        let mut connections = self.connections.lock();
        connections.retain(|_, known| {
            known.retain(Connection::is_open);
            !known.is_empty()
        });
        let known = connections.entry(connection.peer).or_default();
        let is_outranked = known.first().is_some_and(|best| best.outranks(connection));
        known.insert(usize::from(is_outranked), connection.clone());
        let best = known[0].clone();
        for other in known.extract_if(1.., |other| !other.is_beside(&best)) {
            // libp2p would keep the circuit open for good. What is under way on it may finish.
            if other.is_relayed && !best.is_relayed {
                tokio::spawn(async move {
                    tokio::time::sleep(TRANSFER_DEADLINE).await;
                    other.close();
                });
            }
        }
    }
}

/// The swarm runs until the last clone is dropped.
#[derive(Clone)]
pub struct Endpoint {
    key: SigningKey,
    pub(super) commands: mpsc::Sender<Command>,
    pub(super) shared: Arc<Shared>,
}

impl Endpoint {
    /// Starts the swarm under a new peer key, which never leaves memory.
    pub fn start(options: &Options) -> io::Result<Self> {
        let (key, shared_counters) = (SigningKey::random(), SharedCounters::default());
        let limiter = Limiter::new(
            options.request_rate.unwrap_or(REQUEST_RATE),
            shared_counters.clone(),
        );
        let shared = Arc::new(Shared {
            inbox: Arc::new(Inbox::new(limiter)),
            shared_counters,
            reach: watch::Sender::default(),
            listening: watch::Sender::default(),
            discovered: watch::Sender::default(),
            connections: Mutex::default(),
            dials: Mutex::default(),
        });
        let (commands, queue) = mpsc::channel(256);
        tokio::spawn(Driver::new(&key, options, shared.clone())?.run(queue));
        Ok(Self {
            key,
            commands,
            shared,
        })
    }

    /// Returns if the swarm has ended, which only a panic can bring about.
    pub async fn stopped(&self) {
        self.commands.closed().await;
    }

    /// Whether `peer` is one of those that [`Self::recognise`] was told of.
    pub fn is_member(&self, peer: PeerKey) -> bool {
        self.shared.inbox.limiter.is_member(peer)
    }

    pub fn key(&self) -> &SigningKey {
        &self.key
    }

    pub fn peer(&self) -> PeerKey {
        self.key.public()
    }

    /// Starts answering requests and gossip. Only the first call has an effect.
    pub fn serve(&self, service: Arc<dyn Service>) {
        let _ = self.shared.inbox.service.set(service);
    }

    /// Sets the test for admitted nodes and TTPs, which may reserve relays and are not throttled.
    /// Only the first call has an effect.
    pub fn recognise(&self, is_member: impl Fn(PeerKey) -> bool + Send + Sync + 'static) {
        let _ = self.shared.inbox.limiter.is_member.set(Box::new(is_member));
    }

    /// Waits until `user` has earned one more request, from whichever address.
    pub async fn pace(&self, user: UserId) {
        let limiter = &self.shared.inbox.limiter;
        limiter.pace(&limiter.of(Party::User(user))).await;
    }

    /// Asks a peer that it is connected to for a reservation. [`Self::reach`] shows if it agrees.
    pub fn reserve(&self, relay: PeerKey) {
        let _ = self.commands.try_send(Command::Reserve(relay));
    }

    pub fn reach(&self) -> watch::Receiver<Reach> {
        self.shared.reach.subscribe()
    }

    pub(super) fn shared_counters(&self) -> &SharedCounters {
        &self.shared.shared_counters
    }

    pub fn counters(&self) -> Counters {
        self.shared.shared_counters.read()
    }

    pub fn listening(&self) -> watch::Receiver<Vec<Multiaddr>> {
        self.shared.listening.subscribe()
    }

    /// What mDNS has found, newest first.
    pub fn discovered(&self) -> watch::Receiver<Vec<Multiaddr>> {
        self.shared.discovered.subscribe()
    }

    /// Gossips `message`, or drops it if the queue is full: all gossip can also be pulled.
    pub fn publish(&self, message: Vec<u8>) {
        let _ = self.commands.try_send(Command::Publish(message));
    }

    pub fn connected(&self, peer: PeerKey) -> Option<Connection> {
        if peer == self.peer() {
            return Some(Connection::local(
                peer,
                self.shared.inbox.service.get()?.clone(),
            ));
        }
        self.shared
            .connections
            .lock()
            .get(&peer)?
            .iter()
            .find(|known| known.is_open())
            .cloned()
    }
}
