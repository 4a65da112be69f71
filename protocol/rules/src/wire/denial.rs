//! Why a node turned a request down.

use serde::{Deserialize, Serialize};

use crate::{attest::Refusal, directory::News, text::line};

#[derive(Clone, Debug, Serialize, Deserialize, thiserror::Error)]
pub enum Denial {
    #[error("the request is malformed: {}", line(.0))]
    Malformed(String),
    #[error("the request is not validly signed")]
    Unsigned,
    #[error("the request was made for another network, node or connection")]
    Misdirected,
    #[error("this key has no right to do that")]
    Forbidden,
    #[error("the caller has no certificate of this network")]
    Stranger,
    #[error("this user is not registered; ask the operator to run `shardkeep user add`")]
    Unregistered,
    #[error("the node has not heard of this placement")]
    Behind,
    #[error("the vault has a newer placement")]
    Moved(Box<News>),
    #[error("the node has no such slot")]
    NotHolder,
    #[error("the node lacks the shard")]
    Lacking,
    #[error("the node's copy of the shard is damaged")]
    Damaged,
    #[error("the node lacks earlier records of the log")]
    MissingParents,
    #[error("the change needs data that a prune has erased since it began; run it again")]
    Erased,
    #[error("the vault is closed, or is handing over to a new copy")]
    Sealed,
    #[error("a revocation has replaced the key of this commit")]
    StaleKey,
    #[error("the node cannot reach enough of its group to confirm the access list")]
    NoLease,
    #[error("the node is not admitted")]
    NotAdmitted,
    #[error("the node takes no more data: {}", line(.0))]
    Full(String),
    #[error("{0}, which leaves no room for this")]
    Quota(crate::quota::Allowance),
    #[error("the node's disk failed: {}", line(.0))]
    Disk(String),
    #[error("the node is too busy")]
    Busy,
    #[error("this auditor has used up its samples for now; try again in a minute")]
    Rationed,
    #[error("this node is not a TTP")]
    NotTtp,
    /// With the charter and the adverts of the TTPs, as this one knows them.
    #[error(
        "the TTPs have no leader, which takes more than half of them; see `shardkeep ttp list`"
    )]
    NotLeader(Vec<News>),
    /// The leader of this term wants the facts that nodes hold.
    #[error("the network is being recovered; its operator ends that with `shardkeep ttp resume`")]
    Recovering(crate::membership::Rank),
    #[error("{}", line(&.0.to_string()))]
    Refused(Box<Refusal>),
    /// The TTP's state does not allow it.
    #[error("{}", line(.0))]
    Rejected(String),
}

impl Denial {
    pub fn malformed(why: impl ToString) -> Self {
        Self::Malformed(why.to_string())
    }
}
