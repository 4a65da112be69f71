//! The messages between programs. Each stream carries one signed request and one signed response.
//!
//! A request names the peer keys at both ends of its connection, and those keys exist only in the
//! memory of two running programs, so a copy is of no use anywhere else.

pub mod added;
mod capacity;
mod denial;
mod enrolment;
mod ttp;
mod ttp_status;
mod vault;

use serde::{Deserialize, Serialize, de::DeserializeOwned};

#[doc(hidden)]
pub use self::capacity::{FreeSpace as Room, VaultCounts as VaultTally};
pub use self::{
    capacity::{Drained, FreeSpace, Moves, VaultCounts},
    denial::Denial,
    enrolment::{Inspection, ProfileReport},
    ttp::{MemberReport, MemberState, Order, Pulse, TtpOp, TtpReply},
    ttp_status::{Recovery, Role},
    vault::{VaultOp, VaultReply, VaultStatus},
};
use crate::{
    directory::News,
    id::{NetworkId, NodeId, Nonce, PeerKey, VaultId},
    quorum::Standing,
    signed::Signable,
};

/// Signed by a user, or by the peer key of a node.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Request<O = Op> {
    pub network: NetworkId,
    pub from: PeerKey,
    pub to: PeerKey,
    pub nonce: Nonce,
    pub op: O,
}

impl<O: Serialize + DeserializeOwned> Signable for Request<O> {
    const DOMAIN: &'static str = "shardkeep 1 request";
}

/// Signed by the peer key of the node. Shard bytes travel beside it, covered by their proof.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Response<R = Reply> {
    pub nonce: Nonce,
    pub outcome: Result<R, Denial>,
}

impl<R: Serialize + DeserializeOwned> Signable for Response<R> {
    const DOMAIN: &'static str = "shardkeep 1 response";
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Op {
    /// What the signer needs in order to use their own vaults and these.
    Lookup {
        vaults: Vec<VaultId>,
    },
    /// The next page of adverts.
    Adverts {
        after: Option<NodeId>,
    },
    /// The adverts of these nodes, and the facts about them.
    Nodes(Vec<NodeId>),
    /// The next page of facts. They hold no secret.
    Facts {
        after: u64,
    },
    /// News that the node seems to lack.
    Learn(Vec<News>),
    Ttp(TtpOp),
    /// A message from one TTP to another, in an encoding that only they need.
    Council(bytes::Bytes),
    Vault {
        vault: VaultId,
        epoch: u64,
        op: VaultOp,
    },
    /// Requests that an auditor may make, each with its vault and epoch.
    Batch(Vec<(VaultId, u64, VaultOp)>),
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Reply {
    Done,
    News(Vec<News>),
    Adverts {
        news: Vec<News>,
        last: Option<NodeId>,
    },
    Facts {
        news: Vec<News>,
        last: Option<u64>,
    },
    Ttp(TtpReply),
    Council(bytes::Bytes),
    Vault {
        standing: Standing,
        reply: VaultReply,
    },
    /// The outcomes of the first requests of a batch: at least one, and as many as fit.
    Batch(Vec<Result<Reply, Denial>>),
}
