//! The bounds that both sides of the wire enforce, each with its reason.

use std::{num::NonZeroU32, time::Duration};

/// Data or parity shards in a stripe. Keeps a stripe's list of roots within 4 KiB.
pub const MAX_SHARDS: u8 = 64;
/// One shard. Large enough to amortise a sync, small enough to hold dozens in memory.
pub const MAX_SHARD: usize = 1 << 20;
/// From this size on, shards prefer TCP, and go around a node's page cache. Smaller ones are often
/// read again.
pub const BULK_SHARD: usize = 256 << 10;
/// What goes around the page cache is aligned and padded to this.
pub const MEMORY_PAGE: usize = 4096;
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
/// One gossiped message. A ready list of 11,000 nodes fits.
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
/// How long a caller keeps asking a node that has no room for it.
pub const BACKOFF: Duration = Duration::from_secs(5);

/// The connections that others open. With its files, a node stays within 1,024 descriptors.
pub const MAX_CONNECTIONS: usize = 900;
/// The part of them that is not kept for members.
pub const MAX_STRANGERS: usize = 640;
/// The connections that have yet to say who they are.
pub const MAX_HANDSHAKES: usize = 512;
/// The streams of any protocol on one TCP connection or circuit.
pub const MAX_STREAMS: usize = 512;
/// The requests that a caller has under way on one connection. It is well within [`PER_PEER`],
/// since a node goes on counting those that the caller has given up.
pub const OPEN_AT_ONCE: usize = 64;
/// The memory for large requests, across all connections.
pub const INBOX_BYTES: usize = 48 << 20;
/// Members have this much more to themselves, so that strangers cannot hold up their attestations.
pub const MEMBERS_INBOX_BYTES: usize = 2 * (MAX_HEAD + MAX_BODY);
/// Requests below this size need none of it, so that uploads cannot hold up heartbeats.
pub const SMALL_REQUEST: usize = 16 << 10;
/// The requests a second of one peer, by default. That is 2 GiB of shards, or under half a core
/// for small requests.
pub const REQUEST_RATE: NonZeroU32 = NonZeroU32::new(2000).unwrap();
/// A caller that has rested may send this long's requests at once.
pub const BURST: Duration = Duration::from_secs(1);

/// What one party may take of a node.
#[derive(Clone, Copy, Debug)]
pub struct Allowance {
    /// More are refused.
    pub connections: usize,
    /// Open requests, for each of which the transport may buffer a window. More are refused.
    pub streams: usize,
    /// Those being worked on, each of which may hold a shard in memory. The rest wait.
    pub served: usize,
    /// Its part of [`INBOX_BYTES`].
    pub memory: usize,
    /// Its requests a second, as a multiple of one peer's. More wait.
    pub rate: u32,
}

/// One run of one program, which may have dialled several addresses at once.
pub const PER_PEER: Allowance = Allowance {
    connections: 8,
    streams: 3 * OPEN_AT_ONCE,
    served: 16,
    memory: 2 * (MAX_HEAD + MAX_BODY),
    rate: 1,
};
/// One machine, or an office behind one NAT. If it stalls all that it may, memory is left for
/// others. One user has the same rate, from all addresses together.
pub const PER_ADDRESS: Allowance = Allowance {
    connections: 128,
    streams: 256,
    served: 32,
    memory: INBOX_BYTES / 2,
    rate: 2,
};
/// One IPv6 /64. It is wider, so that one greedy machine does not shut out its LAN.
pub const PER_SUBNET: Allowance = Allowance {
    connections: 256,
    streams: 512,
    served: 40,
    memory: INBOX_BYTES / 4 * 3,
    rate: 4,
};

/// The nodes that one node relays for.
pub const MAX_RESERVATIONS: usize = 64;
/// Nodes renew by themselves, so this bounds only how long an evicted one keeps its place.
pub const RESERVATION_TIME: Duration = Duration::from_secs(10 * 60);
/// The circuits through one relay. Each takes two streams, and 16 KiB beyond their windows.
pub const MAX_CIRCUITS: usize = 384;
/// Those of one address. It is well below what their far end allows the relay's address in all.
pub const CIRCUITS_OF_ADDRESS: usize = 32;
/// A circuit carries shards wherever holes cannot be punched, so libp2p's two minutes and 128 KiB
/// are far too little. At either limit it is cut, and the caller opens another.
pub const CIRCUIT_TIME: Duration = Duration::from_secs(6 * 3600);
pub const CIRCUIT_BYTES: u64 = 64 << 30;
