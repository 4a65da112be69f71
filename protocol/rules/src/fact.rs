//! The TTP's lasting decisions. Every node keeps the latest fact on each subject, so any node can
//! answer a look-up.

use serde::{Deserialize, Serialize};

use crate::{
    attest::Profile,
    id::{NodeId, UserId, VaultId},
    log::Record,
    placement::{Descriptor, Placement},
    policy::Terms,
    quota::Quota,
    signed::{Signable, Signed},
};

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Fact {
    /// Its place in the order of all facts.
    pub serial: u64,
    pub body: FactBody,
}

impl Signable for Fact {
    const DOMAIN: &'static str = "shardkeep 1 fact";
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum FactBody {
    /// This user may store data.
    Registration {
        user: UserId,
    },
    Placement(std::sync::Arc<Placement>),
    /// This standby has taken over its name, or this vault is back from the trash.
    Naming {
        vault: VaultId,
    },
    /// This vault has given up its name, and waits to be erased by its owner's `order`.
    Closure {
        vault: VaultId,
        order: Signed<Record>,
    },
    /// The wait is over. This takes the place of the vault's placement.
    Burial {
        vault: Descriptor,
        order: Signed<Record>,
    },
    /// This node's earlier certificates are void.
    Eviction {
        node: NodeId,
    },
    /// This user should look at this vault. It grants nothing: only access records do.
    Invitation {
        user: UserId,
        vault: VaultId,
    },
    /// The operator's word on this node's zone, tier and price.
    Terms {
        node: NodeId,
        terms: Terms,
    },
    /// How much this user's vaults may take, if there is a limit.
    Quota {
        user: UserId,
        quota: Option<Quota>,
    },
    /// The operator approved this profile, or withdrew the one of that name. It may be too large to
    /// gossip, and is then only pulled.
    Profile {
        name: String,
        profile: Option<Profile>,
    },
    /// The operator banned this node, or lifted its ban. Either voids its earlier certificates.
    Ban {
        node: NodeId,
        banned: bool,
    },
}

/// What a fact is about. A later fact on the same subject replaces an earlier one.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Subject {
    User(UserId),
    Vault(VaultId),
    Name(VaultId),
    Eviction(NodeId),
    Invitation(UserId, VaultId),
    Terms(NodeId),
    Quota(UserId),
    /// The hash of its name.
    Profile([u8; 32]),
    Ban(NodeId),
}

impl FactBody {
    pub fn subject(&self) -> Subject {
        match self {
            Self::Registration { user, .. } => Subject::User(*user),
            Self::Placement(placement) => Subject::Vault(placement.id()),
            Self::Burial { vault, .. } => Subject::Vault(vault.id()),
            Self::Naming { vault } | Self::Closure { vault, .. } => Subject::Name(*vault),
            Self::Eviction { node } => Subject::Eviction(*node),
            Self::Invitation { user, vault } => Subject::Invitation(*user, *vault),
            Self::Terms { node, .. } => Subject::Terms(*node),
            Self::Quota { user, .. } => Subject::Quota(*user),
            Self::Profile { name, .. } => {
                Subject::Profile(*blake3::hash(name.as_bytes()).as_bytes())
            }
            Self::Ban { node, .. } => Subject::Ban(*node),
        }
    }
}
