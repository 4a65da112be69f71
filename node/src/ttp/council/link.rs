//! openraft's messages, as signed requests between TTPs that the charter names.

use std::{collections::HashMap, sync::Arc};

use anyhow::{Context, Result, bail, ensure};
use bytes::Bytes;
use openraft::{
    AnyError, EmptyNode, RaftNetwork, RaftNetworkFactory,
    error::{InstallSnapshotError, RPCError, RaftError, Unreachable},
    network::RPCOption,
    raft::{
        AppendEntriesRequest, AppendEntriesResponse, InstallSnapshotRequest,
        InstallSnapshotResponse, VoteRequest, VoteResponse,
    },
};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize, de::DeserializeOwned};
use shardkeep_protocol::{
    codec,
    id::{JournalId, PeerKey},
    net::{CallError, Session},
    wire::{Denial, Op, Reply},
};

use super::{Council, Seat, Types, journal::Journal};

#[derive(Serialize, Deserialize)]
struct Letter {
    to: Seat,
    founder: JournalId,
    matter: Matter,
}

#[derive(Serialize, Deserialize)]
pub(super) enum Matter {
    /// Whether the TTP is free to join the sender's council.
    Canvass,
    Vote(VoteRequest<Seat>),
    Append(AppendEntriesRequest<Types>),
}

/// The calls that may be open to one TTP.
const MAX_OPEN: usize = 32;

/// One reference for each call that is open to a peer, and one more.
pub(super) type Open = Mutex<HashMap<PeerKey, Arc<()>>>;

pub(super) async fn send<T: DeserializeOwned>(
    session: &Arc<Session>,
    open: &Open,
    founder: JournalId,
    to: Seat,
    matter: Matter,
) -> Result<T> {
    let peer = session.directory().ttp(to.ttp).cloned();
    let peer = peer.context("it has not announced itself")?;
    let counted = {
        let mut open = open.lock();
        open.retain(|_, calls| Arc::strong_count(calls) > 1);
        open.entry(peer.key).or_default().clone()
    };
    ensure!(Arc::strong_count(&counted) <= MAX_OPEN, "it is silent");
    let letter = codec::encode(&Letter {
        to,
        founder,
        matter,
    });
    let session = session.clone();
    // openraft waits for one heartbeat only. The call goes on, so that a slow dial gets through and
    // a dead connection is found out.
    let call = tokio::spawn(async move {
        let (_counted, op) = (counted, Op::Council(letter.into()));
        let outcome = session.call(&peer, op, Bytes::new()).await;
        if let Err(CallError::Denied(Denial::Stranger)) = outcome {
            let news = session.directory().offices();
            session.call(&peer, Op::Learn(news), Bytes::new()).await?;
        }
        outcome
    });
    let (Reply::Council(answer), _) = call.await?? else {
        bail!(CallError::WRONG_REPLY)
    };
    Ok(codec::decode(&answer)?)
}

impl Council {
    pub async fn receive(&self, from: PeerKey, letter: &[u8]) -> Result<Bytes, Denial> {
        if !self.session.directory().ttps().any(|ttp| ttp.key == from) {
            return Err(Denial::Stranger);
        }
        let letter: Letter = codec::decode(letter).map_err(Denial::malformed)?;
        if letter.to != self.seat {
            return Err(Denial::Misdirected);
        }
        if let Some(why) = self.fault() {
            return Err(Denial::Disk(why));
        }
        let failed = |why: anyhow::Error| Denial::Disk(format!("{why:#}"));
        let answer = match letter.matter {
            Matter::Canvass => {
                let own = self.journal.founder().map_err(failed)?;
                Ok(codec::encode(&own.is_none_or(|own| own == letter.founder)))
            }
            _ if !self.journal.join(letter.founder).map_err(failed)? => {
                let why = "this TTP's journal began apart from the others; move it away";
                return Err(Denial::Rejected(why.into()));
            }
            Matter::Vote(request) => (self.raft.vote(request).await).map(|r| codec::encode(&r)),
            Matter::Append(request) => {
                (self.raft.append_entries(request).await).map(|r| codec::encode(&r))
            }
        };
        Ok(answer.map_err(|why| failed(why.into()))?.into())
    }
}

#[derive(Clone)]
pub(super) struct Links {
    pub session: Arc<Session>,
    pub journal: Journal,
    pub open: Arc<Open>,
}

pub(super) struct Link(Links, Seat);

impl RaftNetworkFactory<Types> for Links {
    type Network = Link;

    async fn new_client(&mut self, to: Seat, _: &EmptyNode) -> Link {
        Link(self.clone(), to)
    }
}

type Sent<T, E = RaftError<Seat>> = Result<T, RPCError<Seat, EmptyNode, E>>;

impl Link {
    async fn ask<T: DeserializeOwned>(&self, matter: Matter) -> Sent<T> {
        let Self(
            Links {
                session,
                journal,
                open,
            },
            to,
        ) = self;
        let sent = async {
            let founder = journal.founder()?.context("this TTP has no council")?;
            send(session, open, founder, *to, matter).await
        };
        sent.await.map_err(|why| {
            tracing::debug!(%to, "a TTP does not answer: {why:#}");
            Unreachable::new(&AnyError::error(why)).into()
        })
    }
}

impl RaftNetwork<Types> for Link {
    async fn append_entries(
        &mut self,
        request: AppendEntriesRequest<Types>,
        _: RPCOption,
    ) -> Sent<AppendEntriesResponse<Seat>> {
        self.ask(Matter::Append(request)).await
    }

    async fn vote(&mut self, request: VoteRequest<Seat>, _: RPCOption) -> Sent<VoteResponse<Seat>> {
        self.ask(Matter::Vote(request)).await
    }

    async fn install_snapshot(
        &mut self,
        _: InstallSnapshotRequest<Types>,
        _: RPCOption,
    ) -> Sent<InstallSnapshotResponse<Seat>, RaftError<Seat, InstallSnapshotError>> {
        Err(Unreachable::new(&super::journal::kept_whole()).into())
    }
}
