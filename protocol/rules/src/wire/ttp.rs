//! What nodes, users and operators ask of a TTP.

use serde::{Deserialize, Serialize};

use super::{Drained, Inspection, Moves, ProfileReport, Recovery, Role};
use crate::{
    assign::Candidate,
    attest::{Approval, Challenge, Evidence, Identity, Measurements, Profile},
    directory::News,
    fact::Fact,
    id::{NodeId, UserId, VaultId},
    log::Record,
    membership::{Advert, Certificate, Rank},
    network::{Charter, Edition},
    placement::Descriptor,
    policy::{Policy, Roster, Terms},
    signed::Signed,
    time::Timestamp,
};

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum TtpOp {
    /// A node opens an attestation.
    Identify(Box<Identity>),
    /// The one answer to the challenge that this peer was last given.
    Prove(Box<Evidence>),
    Heartbeat(Signed<Advert>),
    /// The time by the TTP's clock. Anyone may ask.
    Clock,
    /// A page of the facts that a node holds, for a recovery. The last page names the node.
    Testify {
        facts: Vec<Signed<Fact>>,
        done: Option<NodeId>,
    },
    /// The essential news and the vault's placement, from a TTP that has just made sure that it leads.
    Confirm {
        vault: Option<VaultId>,
    },
    /// What part this TTP plays. Followers answer this and `Clock`, and no more.
    Role,
    /// The nodes that a plan can choose from.
    Market,
    CreateVault(Descriptor, Option<Policy>),
    /// A writer found no room in any group. The TTP checks for itself.
    Grow {
        vault: VaultId,
    },
    /// The owner asks for one round of moves toward the best nodes for `policy`.
    Replan {
        vault: VaultId,
        policy: Policy,
    },
    /// The owner points another user to a vault.
    Invite {
        vault: VaultId,
        user: UserId,
    },
    /// The owner has revoked this user, who may no longer ask the TTP to act on the vault.
    Withdraw {
        vault: VaultId,
        user: UserId,
    },
    /// The owner has a standby take over its name, or brings a vault back from the trash.
    Name {
        vault: VaultId,
    },
    /// The owner hands in an order to erase a vault.
    Close {
        vault: VaultId,
        order: Signed<Record>,
    },
    /// A user found these nodes dead or lying. The TTP checks for itself.
    Report {
        vault: VaultId,
        nodes: Vec<NodeId>,
    },
    /// For operators only.
    Order(Order),
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Order {
    Register {
        user: UserId,
    },
    Approve(Profile),
    /// Without `force`, it is refused while a node depends on the profile.
    Withdraw {
        profile: String,
        force: bool,
    },
    Profiles,
    /// Bans a node, or lifts its ban.
    Ban {
        node: NodeId,
        banned: bool,
    },
    /// What this refused machine showed.
    Inspect {
        node: NodeId,
    },
    Members,
    Terms {
        node: NodeId,
        terms: Terms,
    },
    Quota {
        user: UserId,
        limit: Option<u64>,
    },
    /// Starts or cancels a drain.
    Drain {
        node: NodeId,
        on: bool,
    },
    /// How far the drain of this node has got.
    Drained {
        node: NodeId,
    },
    /// One round of moves from fuller nodes to emptier ones.
    Rebalance,
    /// The health of all vaults.
    Vaults,
    /// The charter that follows the present one.
    Amend(Signed<Charter>),
    /// Ends a recovery, if enough nodes have handed in their facts or `force` is set.
    Resume {
        force: bool,
    },
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum TtpReply {
    Challenge(Challenge),
    Admitted {
        certificate: Signed<Certificate>,
        approval: Approval,
    },
    Pulse(Pulse),
    /// What the request brought about.
    News(Vec<News>),
    Members(Vec<MemberReport>),
    Profiles(Vec<ProfileReport>),
    Inspection(Box<Inspection>),
    Clock(Timestamp),
    Market {
        candidates: Vec<Candidate>,
        roster: Roster,
    },
    Moves(Moves),
    Drained(Drained),
    Vaults(super::VaultCounts),
    Role(Role),
    Recovery(Recovery),
}

/// How far the TTP has got, so that a node notices the gossip that it missed.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Pulse {
    pub charter: Edition,
    pub ready_list: Rank,
    pub facts: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum MemberState {
    Ready,
    Full,
    Down,
    Refused,
}

impl std::fmt::Display for MemberState {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.pad(match self {
            Self::Ready => "ready",
            Self::Full => "full",
            Self::Down => "down",
            Self::Refused => "refused",
        })
    }
}

/// One machine, as the TTP sees it.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct MemberReport {
    pub id: NodeId,
    pub state: MemberState,
    /// Why it is not ready.
    pub reason: Option<String>,
    /// The run of the program that was last heard from.
    pub peer: Option<crate::id::PeerKey>,
    pub free: Option<u64>,
    pub terms: Option<Terms>,
    pub draining: bool,
    /// What it booted, if that is why it was refused.
    pub measurements: Option<Measurements>,
}
