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

use super::{Replica, ReplicaId, Types, journal::Journal};

#[derive(Serialize, Deserialize)]
struct Message {
    to: ReplicaId,
    founder: JournalId,
    #[serde(rename = "matter")]
    rpc: Rpc,
}

#[derive(Serialize, Deserialize)]
pub(super) enum Rpc {
    /// Whether the TTP is free to join the sender's Raft group.
    #[serde(rename = "Canvass")]
    CanJoin,
    Vote(VoteRequest<ReplicaId>),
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
    to: ReplicaId,
    rpc: Rpc,
) -> Result<T> {
    let peer = session.directory().ttp(to.ttp).cloned();
    let peer = peer.context("it has not announced itself")?;
    let counted = {
        let mut open = open.lock();
        open.retain(|_, calls| Arc::strong_count(calls) > 1);
        open.entry(peer.key).or_default().clone()
    };
    ensure!(Arc::strong_count(&counted) <= MAX_OPEN, "it is silent");
    let message = codec::encode(&Message { to, founder, rpc });
    let session = session.clone();
    // openraft waits for one heartbeat only. The call goes on, so that a slow dial gets through and
    // a dead connection is found out.
    let call = tokio::spawn(async move {
        let (_counted, op) = (counted, Op::Council(message.into()));
        let outcome = session.call(&peer, op, Bytes::new()).await;
        if let Err(CallError::Denied(Denial::Stranger)) = outcome {
            let news = session.directory().ttp_news();
            session.call(&peer, Op::Learn(news), Bytes::new()).await?;
        }
        outcome
    });
    let (Reply::Council(answer), _) = call.await?? else {
        bail!(CallError::WRONG_REPLY)
    };
    Ok(codec::decode(&answer)?)
}

impl Replica {
    pub async fn receive(&self, from: PeerKey, message: &[u8]) -> Result<Bytes, Denial> {
        if !self.session.directory().ttps().any(|ttp| ttp.key == from) {
            return Err(Denial::Stranger);
        }
        let message: Message = codec::decode(message).map_err(Denial::malformed)?;
        if message.to != self.id {
            return Err(Denial::Misdirected);
        }
        if let Some(why) = self.fault() {
            return Err(Denial::Disk(why));
        }
        let failed = |why: anyhow::Error| Denial::Disk(format!("{why:#}"));
        let answer = match message.rpc {
            Rpc::CanJoin => {
                let own = self.journal.founder().map_err(failed)?;
                Ok(codec::encode(&own.is_none_or(|own| own == message.founder)))
            }
            _ if !self.journal.join(message.founder).map_err(failed)? => {
                let why = "this TTP's journal began apart from the others; move it away";
                return Err(Denial::Rejected(why.into()));
            }
            Rpc::Vote(request) => (self.raft.vote(request).await).map(|r| codec::encode(&r)),
            Rpc::Append(request) => {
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

pub(super) struct Link(Links, ReplicaId);

impl RaftNetworkFactory<Types> for Links {
    type Network = Link;

    async fn new_client(&mut self, to: ReplicaId, _: &EmptyNode) -> Link {
        Link(self.clone(), to)
    }
}

type Sent<T, E = RaftError<ReplicaId>> = Result<T, RPCError<ReplicaId, EmptyNode, E>>;

impl Link {
    async fn ask<T: DeserializeOwned>(&self, rpc: Rpc) -> Sent<T> {
        let Self(
            Links {
                session,
                journal,
                open,
            },
            to,
        ) = self;
        let sent = async {
            let founder = journal.founder()?.context("this TTP has no Raft group")?;
            send(session, open, founder, *to, rpc).await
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
    ) -> Sent<AppendEntriesResponse<ReplicaId>> {
        self.ask(Rpc::Append(request)).await
    }

    async fn vote(
        &mut self,
        request: VoteRequest<ReplicaId>,
        _: RPCOption,
    ) -> Sent<VoteResponse<ReplicaId>> {
        self.ask(Rpc::Vote(request)).await
    }

    async fn install_snapshot(
        &mut self,
        _: InstallSnapshotRequest<Types>,
        _: RPCOption,
    ) -> Sent<InstallSnapshotResponse<ReplicaId>, RaftError<ReplicaId, InstallSnapshotError>> {
        Err(Unreachable::new(&super::journal::kept_whole()).into())
    }
}

#[cfg(test)]
mod tests {
    use serde_json::{json, to_value};
    use shardkeep_protocol::id::{NodeId, RecordId, VaultId};

    use super::*;
    use crate::ttp::{
        raft::Proposal,
        state::{Command, EnrolmentChange, SettingChange},
    };

    #[test]
    fn entries_and_messages_keep_the_names_that_were_released() {
        let (node, vault, order) = (NodeId::default(), VaultId::default(), RecordId::default());
        let decide = |command| to_value(Proposal::Decide(command)).unwrap();
        assert_eq!(to_value(Proposal::BeginTerm).unwrap(), json!("Convene"));
        assert_eq!(
            decide(Command::Enrolment(EnrolmentChange::Ban {
                node,
                banned: true
            })),
            json!({"Decide": {"Enrol": {"Ban": {"node": node, "banned": true}}}})
        );
        assert_eq!(
            decide(Command::Setting(SettingChange::Drain { node, on: true })),
            json!({"Decide": {"Estate": {"Drain": {"node": node, "on": true}}}})
        );
        assert_eq!(
            decide(Command::Purge { vault, order }),
            json!({"Decide": {"Bury": {"vault": vault, "order": order}}})
        );
        let (to, founder, rpc) = (ReplicaId::default(), JournalId::default(), Rpc::CanJoin);
        assert_eq!(
            to_value(Message { to, founder, rpc }).unwrap(),
            json!({"to": {"ttp": to.ttp, "journal": to.journal}, "founder": founder, "matter": "Canvass"})
        );
    }
}
