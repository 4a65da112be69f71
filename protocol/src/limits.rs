//! The bounds that both sides of the wire enforce, each with its reason.

use std::time::Duration;

/// Data or parity shards in a stripe. Keeps a stripe's list of roots within 4 KiB.
pub const MAX_SHARDS: u8 = 64;
/// One shard. Large enough to amortise a sync, small enough to hold dozens in memory.
pub const MAX_SHARD: usize = 1 << 20;
/// From this size on, shards go around a node's page cache. Smaller ones are often read again.
pub const BULK_SHARD: usize = 256 << 10;
/// All shards of a stripe together. Wide codes use smaller shards to stay within it.
pub const MAX_CODED_STRIPE: usize = 24 << 20;
/// The unit of verification within a shard: the least that BLAKE3 hashes at full speed.
pub const BLOCK: usize = 16 << 10;
/// The unit of encryption within a file, and so the least that a range read fetches.
pub const CHUNK: usize = 64 << 10;

/// The CBOR part of a frame. Holds one largest record, or a page of a directory.
pub const MAX_HEAD: usize = 4 << 20;
/// The raw part of a frame.
pub const MAX_BODY: usize = 2 << 20;
/// One gossiped message. A ready list of 12,000 nodes fits.
pub const MAX_GOSSIP: usize = 1 << 20;
/// One log record.
pub const MAX_RECORD: usize = 3 << 19;
/// The records in one message are cut off once they pass this size.
pub const RECORD_PAGE: usize = 2 << 20;
/// The ids, stripes or facts in one request or reply.
pub const PAGE: usize = 4096;
/// The nodes asked about in one request. Their adverts and facts must fit in a frame.
pub const NODE_PAGE: usize = 256;
/// The requests in one batch. That many full challenges take 0.6 MB.
pub const BATCH: usize = 32;
/// The parents of a commit. A writer that sees more heads leaves the rest to the next.
pub const MAX_PARENTS: usize = 1024;
/// The groups of a vault.
pub const MAX_GROUPS: usize = 1024;
/// An advert. A page of them must fit in a frame.
pub const MAX_ADVERT: usize = 3 << 10;
/// The TTPs of a network. Every decision waits for most of them.
pub const MAX_TTPS: usize = 7;
/// The addresses in an advert.
pub const MAX_ADDRESSES: usize = 16;
/// The connections that others have open to one node: within the usual limit of 1,024 open files.
pub const MAX_INBOUND: u32 = 900;
/// A configuration, key or network file.
pub const MAX_TEXT_FILE: u64 = 1 << 20;

/// How far two clocks may disagree. Only certificates depend on clocks.
pub const CLOCK_SKEW: Duration = Duration::from_secs(5 * 60);
/// Connecting, handshake included.
pub const DIAL_DEADLINE: Duration = Duration::from_secs(8);
/// A connection on which nothing moves while a request is open.
pub const CALL_DEADLINE: Duration = Duration::from_secs(15);
/// How long a request waits for the TTPs to elect a leader.
pub const ELECTION_DEADLINE: Duration = Duration::from_secs(15);
/// A request that moves a shard, perhaps behind others on a slow link.
pub const TRANSFER_DEADLINE: Duration = Duration::from_secs(300);
