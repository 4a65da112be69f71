//! Signed calls: each request is bound to its connection, and each response to its request.

use std::fmt;

use bytes::Bytes;
use futures::{FutureExt, StreamExt, future::BoxFuture, stream::FuturesUnordered};
use libp2p::Multiaddr;
use serde::{Serialize, de::DeserializeOwned};
use tokio::time::{Instant, sleep_until};

use super::{Connection, Endpoint, Frame, NetError, address, backoff::with_backoff};
use crate::{
    codec,
    directory::{Directory, News},
    id::{NetworkId, Nonce, PeerKey, VaultId},
    limits::{BLOCK, CALL_DEADLINE, DIAL_DEADLINE},
    membership::{NotMember, Peer},
    signed::{Invalid, Signed, SigningKey},
    wire::{
        Denial, Op, Reply, Request, Response, VaultOp,
        added::{AddedOp, AddedReply},
    },
};

#[derive(Clone, Debug, thiserror::Error)]
pub enum CallError {
    #[error(transparent)]
    Net(#[from] NetError),
    #[error(transparent)]
    Denied(#[from] Denial),
    #[error(transparent)]
    NotMember(#[from] NotMember),
    #[error("it has not caught up yet")]
    CatchingUp,
    /// The node answered, and the answer is provably wrong.
    #[error("it sent {0}")]
    Lied(&'static str),
    #[error("it sent a record of format version {0}; upgrade this program")]
    Newer(u8),
    #[error("it sent a response that this program cannot read; it may run a later version")]
    Unreadable,
}

impl CallError {
    /// A record of a later version is no fault of the node that holds it.
    pub fn bad_record(why: Invalid) -> Self {
        match why {
            Invalid::Encoding(codec::DecodeError::Version(version)) => Self::Newer(version),
            _ => Self::Lied("an invalid record"),
        }
    }

    pub const WRONG_REPLY: Self = Self::Lied("a reply that does not fit the request");
}

/// No node of the network answered.
#[derive(Clone, Debug, thiserror::Error)]
pub struct Unreachable(Vec<(Multiaddr, CallError)>);

impl fmt::Display for Unreachable {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("no node of the network answers")?;
        for (index, (address, error)) in self.0.iter().take(3).enumerate() {
            write!(
                f,
                "{} {address}: {error}",
                if index == 0 { ':' } else { ';' }
            )?;
        }
        Ok(())
    }
}

/// Makes requests under one key: a user's, or a node's peer key.
#[derive(Clone)]
pub struct Caller {
    pub endpoint: Endpoint,
    pub network: NetworkId,
    pub key: SigningKey,
}

impl Caller {
    /// The request for `op` on the connection to `to`.
    pub fn request(&self, to: PeerKey, op: Op) -> Request {
        self.envelope(to, op)
    }

    fn envelope<O>(&self, to: PeerKey, op: O) -> Request<O> {
        let (network, from) = (self.network, self.endpoint.peer());
        Request {
            network,
            from,
            to,
            nonce: Nonce::random(),
            op,
        }
    }

    pub async fn call(
        &self,
        to: &Connection,
        op: Op,
        body: Bytes,
    ) -> Result<(Reply, Bytes), CallError> {
        self.exchange(to, op, body).await
    }

    /// Calls `peer` with a request that an older node answers with [`Denial::Malformed`].
    pub async fn call_added(&self, peer: &Peer, op: AddedOp) -> Result<AddedReply, CallError> {
        let attempt = || async {
            let addresses = &peer.advert.addresses;
            let connection = self.endpoint.connect(peer.key, addresses).await?;
            let (reply, _) = self.exchange(&connection, op.clone(), Bytes::new()).await?;
            Ok(reply)
        };
        with_backoff(attempt).await
    }

    /// The same, to whoever is at the other end of one connection.
    pub async fn call_added_on(
        &self,
        to: &Connection,
        op: AddedOp,
    ) -> Result<AddedReply, CallError> {
        let (reply, _) = with_backoff(|| self.exchange(to, op.clone(), Bytes::new())).await?;
        Ok(reply)
    }

    async fn exchange<O: Serialize + DeserializeOwned, R: Serialize + DeserializeOwned>(
        &self,
        to: &Connection,
        op: O,
        body: Bytes,
    ) -> Result<(R, Bytes), CallError> {
        let request = self.envelope(to.peer, op);
        let head = codec::encode(&self.key.sign(&request)).into();
        let shared_counters = self.endpoint.shared_counters();
        shared_counters.count(|n| n.calls += 1);
        let frame = to.exchange(Frame { head, body }).await?;
        shared_counters.count(|n| n.reply_bytes += (frame.head.len() + frame.body.len()) as u64);
        let signed = codec::decode::<Signed<Response<R>>>(&frame.head).ok();
        let response = match signed.map(Signed::verify) {
            Some(Ok(response)) if response.signer::<PeerKey>() == to.peer => response.into_value(),
            Some(Err(Invalid::Encoding(_))) => return Err(CallError::Unreadable),
            _ => return Err(CallError::Lied("a response that it did not sign")),
        };
        // A node that could not read the request cannot know its nonce.
        let unread = matches!(
            response.outcome,
            Err(Denial::Malformed(_) | Denial::Unsigned)
        );
        if response.nonce != request.nonce && !unread {
            return Err(CallError::Lied("a response to another request"));
        }
        Ok((response.outcome?, frame.body))
    }

    /// Calls `peer`, connecting first if need be, and backs off if it has no room.
    pub fn call_peer<'a>(
        &'a self,
        peer: &'a Peer,
        op: Op,
        body: Bytes,
    ) -> BoxFuture<'a, Result<(Reply, Bytes), CallError>> {
        let size = body.len().max(shard_bytes_wanted(&op));
        with_backoff(move || {
            let (op, body) = (op.clone(), body.clone());
            async move {
                let (endpoint, addresses) = (&self.endpoint, &peer.advert.addresses);
                let connection = endpoint.connect(peer.key, addresses).await?;
                if let Some(tcp) = endpoint.tcp_beside(&connection, addresses, size).await {
                    match self.call(&tcp, op.clone(), body.clone()).await {
                        // Some paths let a handshake through, and nothing large.
                        Err(CallError::Net(_)) if connection.is_open() => connection.give_up_tcp(),
                        outcome => return outcome,
                    }
                }
                self.call(&connection, op, body).await
            }
        })
        .boxed()
    }

    /// Asks whoever is at `address` for news. The answer is worth only its own signatures.
    pub async fn lookup(
        &self,
        address: &Multiaddr,
        vaults: &[VaultId],
    ) -> Result<Vec<News>, CallError> {
        let attempt = || async {
            let (connection, vaults) = (self.endpoint.dial(address).await?, vaults.to_vec());
            self.call(&connection, Op::Lookup { vaults }, Bytes::new())
                .await
        };
        match with_backoff(attempt).await? {
            (Reply::News(news), _) => Ok(news),
            _ => Err(CallError::WRONG_REPLY),
        }
    }

    /// Builds a directory from the first node that answers, among `addresses` and what mDNS finds.
    pub async fn bootstrap(
        &self,
        addresses: &[Multiaddr],
        mdns: bool,
    ) -> Result<Directory, Unreachable> {
        const STAGGER: std::time::Duration = std::time::Duration::from_millis(150);
        let direct = addresses.iter().filter(|at| !address::is_relayed(at));
        let mut waiting = address::in_order(direct, 3);
        waiting.reverse();
        let mut discovered = self.endpoint.discovered();
        discovered.mark_changed();
        let (mut attempts, mut failures) = (FuturesUnordered::new(), Vec::new());
        let mut end = Instant::now() + CALL_DEADLINE;
        loop {
            attempts.extend(waiting.pop().map(|address| async move {
                let news = self.lookup(&address, &[]).await;
                (address, news.and_then(|news| self.directory_from(news)))
            }));
            if attempts.is_empty() && !mdns {
                return Err(Unreachable(failures));
            }
            tokio::select! {
                Some((address, outcome)) = attempts.next() => match outcome {
                    Ok(directory) => return Ok(directory),
                    Err(error) => {
                        if waiting.is_empty() && matches!(error, CallError::Net(NetError::Refused)) {
                            end = end.min(Instant::now() + DIAL_DEADLINE / 4);
                        }
                        failures.push((address, error));
                    }
                },
                Ok(()) = discovered.changed(), if mdns => waiting.extend(discovered.borrow().iter().cloned()),
                () = tokio::time::sleep(STAGGER), if !waiting.is_empty() => {}
                () = sleep_until(end) => return Err(Unreachable(failures)),
            }
        }
    }

    fn directory_from(&self, news: Vec<News>) -> Result<Directory, CallError> {
        Directory::from_news(self.network, news)
            .ok_or(CallError::Lied("no charter of this network"))
    }
}

/// The most that the body of the reply to `op` can have.
fn shard_bytes_wanted(op: &Op) -> usize {
    match op {
        Op::Vault {
            op: VaultOp::GetShard { blocks, .. },
            ..
        } => blocks.len().saturating_mul(BLOCK),
        _ => 0,
    }
}
