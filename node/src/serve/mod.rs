//! Answering requests. Nothing is done for a request until its signature holds and it names this
//! network and both ends of the connection that it came on.

mod added;
mod audit;
mod audit_limits;
mod authority;
mod batch;
mod listener;
mod pre_charter;
mod quota;
mod vault;

use std::sync::{Arc, OnceLock};

use bytes::Bytes;
use futures::{FutureExt, future::BoxFuture};
use serde::{Serialize, de::DeserializeOwned};
use shardkeep_protocol::{
    codec,
    id::{Nonce, PeerKey, UserId},
    limits::{NODE_PAGE, PAGE},
    net::{Frame, FrameError, Service, Session, Verdict},
    signed::{Invalid, Signed, SigningKey, Verified},
    wire::{Denial, Op, Reply, Request, Response, added::AddedOp},
};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use self::vault::VaultServer;
pub use self::{listener::Listener, pre_charter::PreCharterServer};
use crate::{
    appliance::Appliance,
    counters::{self, COUNTERS},
    membership::{Holder, Membership},
    monitor::Health,
    repair::Repair,
    signer::Signer,
    ttp::Ttp,
};

/// The memory for replies other than shards that are not yet sent, counting those that are not small.
const LONG_REPLY_BYTES: usize = 32 << 20;
const SMALL_REPLY: usize = 8 << 10;

/// Bytes that count against a limit on memory until they are sent.
struct Outgoing {
    data: Bytes,
    _memory: OwnedSemaphorePermit,
}

impl AsRef<[u8]> for Outgoing {
    fn as_ref(&self) -> &[u8] {
        &self.data
    }
}

/// Checks each request, and passes it to the part of the node that it is for.
pub struct Server {
    session: Arc<Session>,
    membership: Arc<Membership>,
    health: Arc<Health>,
    ttp: Option<Arc<Ttp>>,
    appliance: Option<Arc<Appliance>>,
    /// Set once the store is open.
    vaults: OnceLock<VaultServer>,
    long_replies: Arc<Semaphore>,
    /// Members have their own, so that strangers cannot keep them from facts and logs.
    members_replies: Arc<Semaphore>,
}

impl Server {
    pub fn new(
        session: Arc<Session>,
        membership: Arc<Membership>,
        health: Arc<Health>,
        ttp: Option<Arc<Ttp>>,
        appliance: Option<Arc<Appliance>>,
    ) -> Self {
        Self {
            session,
            membership,
            health,
            ttp,
            appliance,
            vaults: OnceLock::new(),
            long_replies: Arc::new(Semaphore::new(LONG_REPLY_BYTES)),
            members_replies: Arc::new(Semaphore::new(LONG_REPLY_BYTES / 2)),
        }
    }

    /// Answers requests about vaults from now on.
    pub fn serve_vaults(&self, holder: &Holder, repair: Arc<Repair>) {
        let (session, membership) = (self.session.clone(), self.membership.clone());
        self.vaults
            .get_or_init(|| VaultServer::new(session, membership, holder, repair));
    }

    /// The part that answers from the store, while this node may serve it.
    fn vaults(&self) -> Result<&VaultServer, Denial> {
        let admitted = self.vaults.get().filter(|_| self.membership.is_admitted());
        admitted.ok_or(Denial::NotAdmitted)
    }

    fn ttp(&self) -> Result<&Ttp, Denial> {
        self.ttp.as_deref().ok_or(Denial::NotTtp)
    }

    /// Who signed `request`, if it was made for this connection.
    async fn signer<O>(
        &self,
        from: PeerKey,
        request: &Verified<Request<O>>,
    ) -> Result<Signer, Denial> {
        let (network, endpoint) = (self.session.caller.network, &self.session.caller.endpoint);
        if (request.network, request.from, request.to) != (network, from, endpoint.peer()) {
            return Err(Denial::Misdirected);
        }
        if request.signer::<PeerKey>() == from {
            return Ok(Signer::Peer(from));
        }
        let user: UserId = request.signer();
        endpoint.pace(user).await;
        Ok(Signer::User(user))
    }

    /// The signed response to `frame`, and its body.
    async fn respond(
        &self,
        from: PeerKey,
        frame: Result<Frame, FrameError>,
    ) -> (Vec<u8>, Bytes, Nonce) {
        let (kind, nonce, outcome) = match open(frame) {
            Ok(Opened::First(request, body)) => {
                let (kind, nonce) = (counters::kind_of(&request.op), request.nonce);
                let outcome = self.handle(from, request, body).await;
                (
                    kind,
                    nonce,
                    outcome.map(|(reply, body)| (self.sign(nonce, Ok(reply)), body)),
                )
            }
            Ok(Opened::Added(request)) => {
                let (nonce, signer) = (request.nonce, self.signer(from, &request).await);
                let outcome = async { added::answer(self, signer?, request.into_value().op).await };
                let signed = |reply| (self.sign(nonce, Ok(reply)), Bytes::new());
                ("swarm", nonce, outcome.await.map(signed))
            }
            Err(denial) => ("malformed", Nonce::default(), Err(denial)),
        };
        COUNTERS.request(kind, outcome.as_ref().err());
        let (head, body) =
            outcome.unwrap_or_else(|denial| (self.sign::<Reply>(nonce, Err(denial)), Bytes::new()));
        (head, body, nonce)
    }

    fn sign<R: Serialize + DeserializeOwned>(
        &self,
        nonce: Nonce,
        outcome: Result<R, Denial>,
    ) -> Vec<u8> {
        sign(&self.session.caller.key, nonce, outcome)
    }

    async fn handle(
        &self,
        from: PeerKey,
        request: Verified<Request>,
        body: Bytes,
    ) -> Result<(Reply, Bytes), Denial> {
        let user = request.signer::<UserId>();
        let signer = self.signer(from, &request).await?;
        let reply = match request.into_value().op {
            Op::Lookup { vaults } => Reply::News(
                self.session
                    .directory()
                    .news_for_user(user, bounded(&vaults)?),
            ),
            Op::Adverts { after } => {
                let (news, last) = self.session.directory().adverts_after(after);
                Reply::Adverts { news, last }
            }
            Op::Nodes(nodes) => {
                let (directory, nodes) = (self.session.directory(), nodes.iter().take(NODE_PAGE));
                Reply::News(nodes.flat_map(|id| directory.news_of_node(*id)).collect())
            }
            Op::Facts { after } => {
                let (news, last) = self.session.directory().facts_after(after);
                Reply::Facts { news, last }
            }
            Op::Learn(news) => {
                bounded(&news)?;
                // One invalid item ends it, so that a stranger cannot order thousands of checks.
                news.into_iter()
                    .try_for_each(|item| self.session.learn(item).map(drop))
                    .map_err(Denial::malformed)?;
                Reply::Done
            }
            Op::Ttp(op) => Reply::Ttp(self.ttp()?.answer(from, signer, op).await?),
            Op::Council(message) => Reply::Council(self.ttp()?.answer_raft(from, &message).await?),
            Op::Batch(requests) => self.answer_batch(signer, requests).await?,
            Op::Vault { vault, epoch, op } => {
                return self.vaults()?.answer(signer, vault, epoch, op, body).await;
            }
        };
        Ok((reply, Bytes::new()))
    }
}

fn sign<R: Serialize + DeserializeOwned>(
    key: &SigningKey,
    nonce: Nonce,
    outcome: Result<R, Denial>,
) -> Vec<u8> {
    codec::encode(&key.sign(&Response { nonce, outcome }))
}

fn bounded<T>(list: &[T]) -> Result<&[T], Denial> {
    if list.len() > PAGE {
        return Err(Denial::malformed(format!(
            "it lists {} items, over the limit of {PAGE}",
            list.len()
        )));
    }
    Ok(list)
}

enum Opened {
    First(Verified<Request>, Bytes),
    Added(Verified<Request<AddedOp>>),
}

fn open(frame: Result<Frame, FrameError>) -> Result<Opened, Denial> {
    let frame = frame.map_err(Denial::malformed)?;
    let signed = codec::decode::<Signed<Request>>(&frame.head).map_err(|error| {
        if codec::decode::<Request>(&frame.head).is_ok() {
            Denial::Unsigned
        } else {
            Denial::malformed(error)
        }
    })?;
    match signed.verify() {
        Ok(request) => Ok(Opened::First(request, frame.body)),
        Err(Invalid::Signature) => Err(Denial::Unsigned),
        Err(other) => codec::decode::<Signed<Request<AddedOp>>>(&frame.head)
            .ok()
            .and_then(|signed| signed.verify().ok())
            .map(Opened::Added)
            .ok_or_else(|| Denial::malformed(other)),
    }
}

impl Service for Server {
    fn answer(
        self: Arc<Self>,
        from: PeerKey,
        frame: Result<Frame, FrameError>,
    ) -> BoxFuture<'static, Frame> {
        async move {
            let (head, body, nonce) = self.respond(from, frame).await;
            let data = Bytes::from(head);
            // Anyone can ask for a long answer and never read it.
            let size = if data.len() < SMALL_REPLY {
                0
            } else {
                data.len().min(LONG_REPLY_BYTES)
            };
            let take = |room: &Arc<Semaphore>| room.clone().try_acquire_many_owned(size as u32);
            let taken = take(&self.long_replies).or_else(|full| {
                match self.session.caller.endpoint.is_member(from) {
                    true => take(&self.members_replies),
                    false => Err(full),
                }
            });
            match taken {
                Ok(_memory) => Frame {
                    head: Bytes::from_owner(Outgoing { data, _memory }),
                    body,
                },
                Err(_) => Frame {
                    head: self.sign::<Reply>(nonce, Err(Denial::Busy)).into(),
                    body: Bytes::new(),
                },
            }
        }
        .boxed()
    }

    fn heard(&self, gossip: &[u8]) -> Verdict {
        match codec::decode(gossip)
            .map_err(Invalid::from)
            .and_then(|news| self.session.learn(news))
        {
            Ok(true) => Verdict::New,
            Ok(false) => Verdict::Old,
            Err(_) => Verdict::Invalid,
        }
    }
}
