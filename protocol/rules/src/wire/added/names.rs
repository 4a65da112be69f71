//! Requests about names and invitations.

use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub enum NamesOp {
    /// Whether this TTP's program can replay an invitation beyond a user's first 256. The leader
    /// asks the others before it puts one in the journal.
    KnowsExtraInvitations,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub enum NamesReply {
    Yes,
}
