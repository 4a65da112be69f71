//! What users and fellow holders ask of a node about one vault.

use std::ops::Range;

use serde::{Deserialize, Serialize};

use crate::{
    audit::{AuditOp, AuditReply},
    id::{RecordId, StoreId, StripeId},
    log::Record,
    signed::Signed,
    stripe::{ShardProof, Stripe},
    time::Timestamp,
};

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum VaultOp {
    /// Stores the frame's body.
    PutShard {
        stripe: Stripe,
        slot: u8,
    },
    GetShard {
        stripe: StripeId,
        slot: u8,
        blocks: Range<u32>,
    },
    Audit(AuditOp),
    /// Which slots of these stripes the node holds.
    Holdings {
        stripes: Vec<StripeId>,
    },
    /// How much more the node would take.
    Room,
    /// The bytes in one slot of each group. Not for users, as it reads the whole list of stripes.
    Sizes,
    /// Adds records, parents first.
    Append {
        records: Vec<Signed<Record>>,
    },
    /// The access records and the frontier of the commits, less what the caller has.
    View {
        have: Vec<RecordId>,
        heads: Vec<RecordId>,
    },
    Records {
        ids: Vec<RecordId>,
    },
    /// The next page of the log's ids, in the order in which they reached the store `from`.
    /// A node with another store starts from the beginning.
    Ids {
        from: StoreId,
        after: u64,
    },
    Status {
        heads: Vec<RecordId>,
    },
    /// The caller is still reading, so a replaced copy should not be erased yet.
    Reading,
    /// Whether the node has waited as long as the order to erase the vault asks.
    Expired,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum VaultReply {
    /// The receipt for a shard: it is on disk.
    Stored,
    /// The blocks are in the frame's body.
    Shard(ShardProof),
    Audit(AuditReply),
    Holdings(Vec<Vec<u8>>),
    Room(super::FreeSpace),
    Sizes(Vec<u64>),
    /// The receipt for records: they are on disk. `holdings` covers the stripes of the last one.
    Appended {
        holdings: Vec<Vec<u8>>,
    },
    /// `covers` is those of the caller's heads that lie under the node's. `records` may be cut
    /// short; the caller then fetches the rest by id.
    View {
        heads: Vec<RecordId>,
        covers: Vec<RecordId>,
        access: Vec<RecordId>,
        records: Vec<Signed<Record>>,
    },
    /// Those that the node has, up to a page.
    Records(Vec<Signed<Record>>),
    Ids {
        ids: Vec<RecordId>,
        last: u64,
    },
    Status(VaultStatus),
    Noted,
    Expired(bool),
}

#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct VaultStatus {
    /// Whether it has the heads asked about, and has worked out what its slots need.
    pub current: bool,
    /// The committed stripes of the whole vault.
    pub stripes: u64,
    /// Those of which it should hold a shard and does not.
    pub lacking: u64,
    /// What it stores for this vault.
    pub bytes: u64,
    /// What repair has fetched and stored for this vault since the node started.
    pub repair_read: u64,
    pub repair_written: u64,
    /// What it has stored for all vaults, which take turns.
    pub repair_written_in_all: u64,
    /// The record ids that other holders have listed to it since it started.
    pub compared: u64,
    /// The shards that it has ever found damaged.
    pub damaged: u64,
    /// When its last complete scrub began.
    pub scrubbed: Timestamp,
}
