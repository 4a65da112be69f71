//! Getting a vault back from what is left: the shards that former holders still keep, and the logs
//! of too few holders to make a quorum.

use serde::{Deserialize, Serialize};

use crate::{
    directory::News,
    id::{NodeId, VaultId},
};

/// (group, slot) pairs.
pub type Slots = Vec<(u16, u8)>;

#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub enum SalvageOp {
    /// A former holder tells a holder that it still keeps these slots.
    Offer { vault: VaultId, slots: Slots },
    /// The former holders that have lately made this holder an offer.
    Formers { vault: VaultId },
    /// The slots that this node keeps as a former holder, of all vaults. For TTPs.
    Kept,
    /// The owner has the TTP replace the absent holders of a vault that has too few.
    Replace { vault: VaultId },
    /// The owner has a holder take every log in reach. With `settle`, that then counts as all.
    Logs {
        vault: VaultId,
        epoch: u64,
        settle: bool,
    },
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub enum SalvageReply {
    Done,
    /// With their adverts.
    Formers {
        formers: Vec<(NodeId, Slots)>,
        news: Vec<News>,
    },
    Kept(Vec<(VaultId, Slots)>),
    /// The latest placement and its holders.
    Placed(Vec<News>),
    Logs {
        /// Whether it counted toward quorums before this request.
        counted: bool,
        records: u64,
        /// Its shards that no known commit names.
        strays: u64,
    },
}
