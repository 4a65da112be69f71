//! One program's place on the network: a fresh peer key, and connections to others.

use std::{collections::HashMap, io, sync::Arc, time::Duration};

use futures::{
    FutureExt, StreamExt,
    future::{self, BoxFuture},
    stream::FuturesUnordered,
};
use libp2p::Multiaddr;
use parking_lot::Mutex;
use tokio::{
    sync::{mpsc, oneshot, watch},
    time::{Instant, sleep_until, timeout},
};

use super::{
    connection::Connection,
    counters::{Counters, Tally},
    driver::{Command, Driver},
    frame::{Frame, FrameError},
    inbox::Inbox,
    transport,
};
use crate::{
    id::{NetworkId, PeerKey},
    limits::DIAL_DEADLINE,
    signed::SigningKey,
    text,
};

/// How long one address has before the next is tried beside it.
const STAGGER: Duration = Duration::from_millis(300);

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
}

type Dial = future::Shared<BoxFuture<'static, Result<Connection, NetError>>>;

/// What the endpoint and its driver both see.
pub(super) struct Shared {
    pub(super) inbox: Arc<Inbox>,
    pub(super) tally: Tally,
    pub(super) listening: watch::Sender<Vec<Multiaddr>>,
    pub(super) discovered: watch::Sender<Vec<Multiaddr>>,
    connections: Mutex<HashMap<PeerKey, Connection>>,
    dials: Mutex<HashMap<Multiaddr, Dial>>,
}

impl Shared {
    pub(super) fn remember(&self, connection: &Connection) {
        let mut connections = self.connections.lock();
        connections.retain(|_, known| known.is_open());
        connections.insert(connection.peer, connection.clone());
    }
}

/// The swarm runs until the last clone is dropped.
#[derive(Clone)]
pub struct Endpoint {
    key: SigningKey,
    commands: mpsc::Sender<Command>,
    shared: Arc<Shared>,
}

impl Endpoint {
    /// Starts the swarm under a new peer key, which never leaves memory.
    pub fn start(options: &Options) -> io::Result<Self> {
        let key = SigningKey::random();
        let shared = Arc::new(Shared {
            inbox: Arc::new(Inbox::new()),
            tally: Tally::default(),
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

    pub(super) fn tally(&self) -> &Tally {
        &self.shared.tally
    }

    pub fn counters(&self) -> Counters {
        self.shared.tally.read()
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
            .get(&peer)
            .filter(|known| known.is_open())
            .cloned()
    }

    /// A connection to whoever is at `address`. Callers share one dial and its result.
    pub async fn dial(&self, address: &Multiaddr) -> Result<Connection, NetError> {
        let dial = {
            let mut dials = self.shared.dials.lock();
            dials.retain(|_, dial| {
                dial.peek()
                    .is_none_or(|done| done.as_ref().is_ok_and(Connection::is_open))
            });
            dials
                .entry(address.clone())
                .or_insert_with(|| self.start_dial(address.clone()))
                .clone()
        };
        dial.await
    }

    fn start_dial(&self, address: Multiaddr) -> Dial {
        let commands = self.commands.clone();
        let attempt = async move {
            let (reply, result) = oneshot::channel();
            commands
                .send(Command::Dial(address, reply))
                .await
                .map_err(|_| NetError::Closed)?;
            drop(commands);
            result.await.map_err(|_| NetError::Closed)?
        };
        let silent = Err(NetError::Silent(DIAL_DEADLINE));
        let dial = timeout(DIAL_DEADLINE, attempt)
            .map(|done| done.unwrap_or(silent))
            .boxed()
            .shared();
        // It runs to its end even if nobody waits, so that a stale result is never handed out.
        tokio::spawn(dial.clone());
        dial
    }

    /// A connection to the holder of `peer`, by the first of `addresses` that reaches it.
    pub async fn connect(
        &self,
        peer: PeerKey,
        addresses: &[Multiaddr],
    ) -> Result<Connection, NetError> {
        if let Some(connection) = self.connected(peer) {
            return Ok(connection);
        }
        let mut waiting: Vec<_> = addresses.iter().collect();
        waiting.sort_by_key(|address| transport::rank(address));
        let mut waiting = waiting.into_iter();
        let (start, mut attempts) = (Instant::now(), FuturesUnordered::new());
        let (mut failure, mut end) = (None, start + DIAL_DEADLINE);
        loop {
            attempts.extend(waiting.next().map(|address| self.dial(address)));
            let outcome = tokio::select! {
                outcome = attempts.next() => outcome,
                () = tokio::time::sleep(STAGGER), if waiting.len() > 0 => continue,
                () = sleep_until(end), if waiting.len() == 0 => None,
            };
            let error = match outcome {
                Some(Ok(connection)) if connection.peer == peer => return Ok(connection),
                Some(Ok(_)) => NetError::OtherPeer,
                Some(Err(error)) => error,
                None => return Err(failure.unwrap_or(NetError::Silent(DIAL_DEADLINE))),
            };
            if error == NetError::Refused {
                // The host is up and the program probably is not. QUIC hears no refusal, so it
                // gets a few round trips instead of the whole deadline.
                end = end.min(Instant::now() + STAGGER + 4 * start.elapsed());
            }
            failure.get_or_insert(error);
        }
    }
}
