//! What the TTPs say of themselves.

use serde::{Deserialize, Serialize};

use crate::id::NodeId;

/// The part that one TTP plays.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Role {
    /// It decides, with the consent of more than half of the TTPs.
    Leader,
    /// It leads, and gathers the nodes' facts until the operator ends the recovery.
    Recovering,
    /// It keeps a copy of the leader's journal, and has a vote.
    Follower,
    /// It has no vote yet: it is catching up, or waits for the other TTPs of a new network.
    Joining,
    /// It has a vote, and hears from no leader.
    Electing,
}

impl Role {
    /// Whether it does its part in a working network.
    pub fn is_serving(self) -> bool {
        matches!(self, Self::Leader | Self::Follower)
    }

    pub fn leads(self) -> bool {
        matches!(self, Self::Leader | Self::Recovering)
    }
}

impl std::fmt::Display for Role {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.pad(match self {
            Self::Leader => "leader",
            Self::Recovering => "recovering",
            Self::Follower => "follower",
            Self::Joining => "joining",
            Self::Electing => "electing",
        })
    }
}

/// What new TTPs have gathered from the nodes.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Recovery {
    /// Whether the network runs again.
    pub resumed: bool,
    /// The nodes that have handed in their facts.
    pub witnesses: u64,
    pub users: u64,
    pub vaults: u64,
    /// The vaults of which too few holders have reported to rule out a later placement.
    pub doubtful: u64,
    /// Holders that have not handed in their facts.
    pub missing: Vec<NodeId>,
}
