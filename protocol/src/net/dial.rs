//! Getting a connection to a peer, by whichever of its addresses works first.

use std::time::Duration;

use futures::{
    FutureExt, StreamExt,
    future::{self, BoxFuture},
    stream::FuturesUnordered,
};
use libp2p::{Multiaddr, multiaddr::Protocol};
use tokio::{
    sync::oneshot,
    time::{Instant, sleep_until, timeout},
};

use super::{
    Connection, Endpoint, NetError,
    address::{self, ip_of, is_near, is_relayed, is_tcp},
    driver::Command,
    transport::peer_id,
};
use crate::{
    id::PeerKey,
    limits::{BULK_SHARD, DIAL_DEADLINE},
};

/// How long one address has before the next is tried beside it.
const STAGGER: Duration = Duration::from_millis(300);
/// How long shards wait for a TCP connection. After that they keep to QUIC.
const TCP_WAIT: Duration = Duration::from_secs(1);

pub(super) type Dial = future::Shared<BoxFuture<'static, Result<Connection, NetError>>>;

impl Endpoint {
    /// A connection to whoever is at `address`. Callers share one dial and its result.
    pub async fn dial(&self, address: &Multiaddr) -> Result<Connection, NetError> {
        self.dialling(address).await
    }

    /// Starts on the best `count` of `addresses`, so that a later call need not wait for a handshake.
    pub fn expect(&self, addresses: &[Multiaddr], count: usize) {
        let direct = addresses.iter().filter(|address| !is_relayed(address));
        let ranked = address::in_order(direct, count);
        let is_like_best = |address: &&Multiaddr| is_tcp(address) == is_tcp(&ranked[0]);
        for address in ranked.iter().take(count).filter(is_like_best) {
            drop(self.dialling(address));
        }
    }

    fn dialling(&self, address: &Multiaddr) -> Dial {
        let mut dials = self.shared.dials.lock();
        dials.retain(|_, dial| {
            dial.peek()
                .is_none_or(|done| done.as_ref().is_ok_and(Connection::is_open))
        });
        dials
            .entry(address.clone())
            .or_insert_with(|| self.start_dial(address.clone()))
            .clone()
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

    async fn dial_peer(&self, peer: PeerKey, address: Multiaddr) -> Result<Connection, NetError> {
        let Some(relay) = address::relay_of(&address) else {
            return self.dial(&address).await;
        };
        // libp2p would dial the relay itself, but drops the circuits asked for meanwhile.
        self.dial(&relay).await?;
        let target = peer_id(peer).ok_or(NetError::OtherPeer)?;
        self.dial(&address.with(Protocol::P2p(target))).await
    }

    /// A TCP connection for `size` bytes of a shard, if `usual` is QUIC and TCP reaches the same peer.
    /// It costs less processor time, and keeps a long link fuller. Only a large shard opens one; small
    /// ones then follow, since QUIC gets little of a link that TCP fills.
    pub(super) async fn tcp_beside(
        &self,
        usual: &Connection,
        addresses: &[Multiaddr],
        size: usize,
    ) -> Option<Connection> {
        let quic = usual.tcp_candidate().filter(|_| size > 0)?;
        let is_same_host =
            |at: &Multiaddr| ip_of(&quic).is_none_or(|ip| ip_of(at).is_none_or(|own| own == ip));
        let direct = addresses.iter().filter(|at| is_tcp(at) && !is_relayed(at));
        let address = direct
            .filter(|at| is_same_host(at))
            .min_by_key(|at| is_near(at))?;
        if size < BULK_SHARD && !self.shared.dials.lock().contains_key(address) {
            return None;
        }
        match timeout(TCP_WAIT, self.dial(address)).await {
            Ok(Ok(tcp)) if tcp.peer == usual.peer => Some(tcp),
            _ => {
                usual.give_up_tcp();
                None
            }
        }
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
        let mut waiting = address::in_order(addresses, 1).into_iter();
        let (start, mut attempts) = (Instant::now(), FuturesUnordered::new());
        let (mut failure, mut end) = (None, start + DIAL_DEADLINE);
        // The own addresses of a node that has relays work only nearby, so they get no head start.
        let has_relays = addresses.iter().any(is_relayed);
        let dial = |address| self.dial_peer(peer, address);
        if has_relays {
            attempts.extend(waiting.next().map(dial));
        }
        loop {
            attempts.extend(waiting.next().map(dial));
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
            if error == NetError::Refused && !has_relays {
                // The host is up and the program probably is not. QUIC hears no refusal, so it
                // gets a few round trips instead of the whole deadline.
                end = end.min(Instant::now() + STAGGER + 4 * start.elapsed());
            }
            failure.get_or_insert(error);
        }
    }
}
