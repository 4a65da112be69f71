//! What a node answers to a challenge. Nothing in it has been checked.

use serde::{Deserialize, Serialize};

use super::Measurements;
use crate::id::{NetworkId, PeerKey};

/// The connection that a quote is for. The TTP takes `peer` from the transport's handshake and
/// the node from its own key; neither may take it from a message.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Binding {
    pub network: NetworkId,
    pub peer: PeerKey,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Evidence {
    #[serde(with = "serde_bytes")]
    pub activation_proof: Vec<u8>,
    /// A `TPMS_ATTEST`.
    #[serde(with = "serde_bytes")]
    pub quote: Vec<u8>,
    /// A `TPMT_SIGNATURE`.
    #[serde(with = "serde_bytes")]
    pub signature: Vec<u8>,
    /// What the node says that it quoted for. It only tells a relayed quote from a stale one.
    pub binding: Binding,
    /// The quoted PCRs, one entry for each bank.
    pub pcrs: Vec<Measurements>,
    #[serde(with = "serde_bytes")]
    pub event_log: Vec<u8>,
    /// Read after the quote. It is empty if it was not asked for, or the machine has none.
    #[serde(with = "serde_bytes")]
    pub ima_log: Vec<u8>,
}
