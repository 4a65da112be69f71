//! Where a vault lives: groups of k+m slots, each held by a node, at an epoch that the TTP signs.

use std::collections::BTreeSet;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::{
    id::{self, Digest, NodeId, Nonce, StoreId, UserId, VaultId},
    limits::MAX_GROUPS,
    signed::Invalid,
    stripe::Code,
};

/// The epoch of a vault's first placement. Its log is empty then, so its holders start caught up.
pub const FOUNDING: u64 = 1;

/// What the owner fixes when making a vault.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Descriptor {
    pub owner: UserId,
    pub salt: Nonce,
    pub code: Code,
    /// A keyed hash of the name, by which the TTP refuses a second vault of that name.
    pub name_tag: Digest,
    /// The name, encrypted for the owner.
    pub name: Bytes,
    /// The vault that this one began as a copy of. It shares that vault's name, and may take it over.
    pub twin_of: Option<VaultId>,
}

impl Descriptor {
    /// The id covers the owner and the code, so not even a TTP can change them.
    pub fn id(&self) -> VaultId {
        let code = [self.code.data() as u8, self.code.parity() as u8];
        let parts = [&self.owner.as_bytes()[..], self.salt.as_bytes(), &code];
        VaultId::from_bytes(id::hash("shardkeep 1 vault id", &parts))
    }
}

/// What an owner asks of every group of a vault.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Policy {
    /// The nodes that may be lost at once.
    pub tolerate: u8,
    /// The whole zones that may be lost at once.
    pub tolerate_zones: u8,
    /// The most that a group may cost.
    pub budget: Option<u64>,
    /// The number of nodes in the plan that the owner chose.
    pub nodes: u8,
}

/// One node's time in one slot. It ends when the node is replaced or loses its store.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Tenure {
    pub node: NodeId,
    pub store: StoreId,
    /// The epoch at which it began.
    pub since: u64,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Slot {
    pub holder: Tenure,
    /// The holder before, which keeps its shards until this one has them.
    pub previous: Option<Tenure>,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Group {
    pub slots: Vec<Slot>,
}

impl Group {
    pub fn holders(&self) -> BTreeSet<NodeId> {
        self.slots.iter().map(|slot| slot.holder.node).collect()
    }

    /// The holders and those before them.
    pub fn sources(&self) -> BTreeSet<NodeId> {
        let previous = self
            .slots
            .iter()
            .filter_map(|slot| slot.previous)
            .map(|tenure| tenure.node);
        self.holders().into_iter().chain(previous).collect()
    }

    /// The numbers of the slots that are `wanted`.
    pub fn slots_where(&self, wanted: impl Fn(&Slot) -> bool) -> Vec<u8> {
        let slots = (0..=u8::MAX).zip(&self.slots);
        let slots = slots.filter(|(_, slot)| wanted(slot));
        slots.map(|(number, _)| number).collect()
    }

    /// The numbers of the slots whose holders are `wanted`.
    pub fn slots_on(&self, wanted: impl Fn(NodeId) -> bool) -> Vec<u8> {
        self.slots_where(|slot| wanted(slot.holder.node))
    }

    pub fn slots_of(&self, node: NodeId) -> impl Iterator<Item = u8> + '_ {
        (0..=u8::MAX)
            .zip(&self.slots)
            .filter(move |(_, s)| s.holder.node == node)
            .map(|(n, _)| n)
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Placement {
    pub vault: Descriptor,
    pub epoch: u64,
    /// Never empty. Quorums on the log are counted in the first.
    pub groups: Vec<Group>,
    /// What the owner asks of the groups, if the vault was made from a plan.
    pub policy: Option<Policy>,
}

impl Placement {
    pub fn id(&self) -> VaultId {
        self.vault.id()
    }

    pub fn code(&self) -> Code {
        self.vault.code
    }

    pub fn log_group(&self) -> &Group {
        &self.groups[0]
    }

    pub fn group(&self, number: u16) -> Option<&Group> {
        self.groups.get(usize::from(number))
    }

    pub fn holders(&self) -> BTreeSet<NodeId> {
        self.groups.iter().flat_map(Group::holders).collect()
    }

    pub fn sources(&self) -> BTreeSet<NodeId> {
        self.groups.iter().flat_map(Group::sources).collect()
    }

    /// The slots of `node`, as (group, slot, tenure).
    pub fn tenures_of(&self, node: NodeId) -> impl Iterator<Item = (u16, u8, Tenure)> + '_ {
        (0..=u16::MAX)
            .zip(&self.groups)
            .flat_map(move |(number, group)| {
                group
                    .slots_of(node)
                    .map(move |n| (number, n, group.slots[usize::from(n)].holder))
            })
    }

    /// Refuses a shape that the rest of the code does not expect.
    pub fn check(&self) -> Result<(), Invalid> {
        let whole = self
            .groups
            .iter()
            .all(|group| group.slots.len() == self.code().width());
        if !whole || !(1..=MAX_GROUPS).contains(&self.groups.len()) {
            return Err(Invalid::Content("its groups do not fit its code"));
        }
        Ok(())
    }
}
