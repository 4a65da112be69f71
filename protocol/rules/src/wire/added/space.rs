//! What a prune asks of the nodes: their clocks, and the shards that no commit names.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::{
    id::{RecordId, StripeId, VaultId},
    quorum::Standing,
    time::Timestamp,
};

#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub enum SpaceOp {
    /// The time by the node's clock. Anyone may ask.
    Clock,
    /// The commits that borrow stripes, and came after the node had erased some that they may need.
    /// For those who may audit the vault.
    LateWrites { vault: VaultId, epoch: u64 },
    Vault {
        vault: VaultId,
        epoch: u64,
        op: OwnerOp,
    },
}

/// What only a vault's owner may ask of its holders.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub enum OwnerOp {
    /// When these commits came from their authors.
    Received { commits: Vec<RecordId> },
    /// The next page of the stripes of which the node has shards, and which no commit names.
    Strays { after: Option<StripeId> },
    /// From now on the node refuses a user's commit that names one of these, unless it is needed.
    /// Those in the trash count as needed, unless `from_trash` is set.
    Abandon {
        stripes: Vec<StripeId>,
        from_trash: bool,
    },
    /// Erases those of them that were abandoned, and that no commit has named since.
    Erase { stripes: Vec<StripeId> },
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub enum SpaceReply {
    Clock(Timestamp),
    LateWrites(Vec<RecordId>),
    /// By the node's clock. It has no time for a commit that it got from another holder.
    Received(Vec<Option<Timestamp>>),
    /// Each with the age of its shard. `next` is where to go on, if there may be more.
    Strays {
        strays: Vec<(StripeId, Duration)>,
        next: Option<StripeId>,
    },
    /// The stripes that the node did not give up.
    Abandoned {
        standing: Standing,
        needed: Vec<StripeId>,
    },
    Erased,
}
