//! The nodes that were struck out by audits, and what follows from that until their bans end.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};
use shardkeep_protocol::{
    id::{NodeId, StoreId, UserId, VaultId},
    time::Timestamp,
};

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Ban {
    pub node: NodeId,
    pub store: StoreId,
    pub vault: VaultId,
    pub owner: UserId,
    pub own_fault: bool,
    pub from: Timestamp,
    pub until: Timestamp,
}

#[derive(Default)]
pub struct Bans(BTreeMap<(NodeId, VaultId), Ban>);

impl Bans {
    pub fn add(&mut self, ban: Ban) {
        self.0.retain(|_, old| old.until > ban.from);
        self.0.insert((ban.node, ban.vault), ban);
    }

    /// The ban that keeps `node` out of `vault`.
    pub fn of(&self, node: NodeId, vault: VaultId, now: Timestamp) -> Option<&Ban> {
        self.0.get(&(node, vault)).filter(|ban| ban.until > now)
    }

    /// The nodes to keep off the ready list. A fault that an owner could have staged takes two owners.
    pub fn unready(&self, now: Timestamp) -> BTreeSet<NodeId> {
        let mut first_owners = BTreeMap::new();
        let in_force = self.0.values().filter(|ban| ban.until > now);
        in_force
            .filter(|ban| {
                ban.own_fault || *first_owners.entry(ban.node).or_insert(ban.owner) != ban.owner
            })
            .map(|ban| ban.node)
            .collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn one_owner_cannot_take_a_node_off_the_ready_list_and_bans_end() {
        let (mut bans, at) = (Bans::default(), Timestamp::from_millis);
        let ban = |vault, owner| Ban {
            node: NodeId::default(),
            store: StoreId::default(),
            vault: VaultId::from_bytes([vault; 32]),
            owner: UserId::from_bytes([owner; 32]),
            own_fault: false,
            from: at(0),
            until: at(10),
        };
        bans.add(ban(1, 1));
        bans.add(ban(2, 1));
        assert!(bans.unready(at(9)).is_empty());
        bans.add(ban(3, 2));
        assert_eq!(bans.unready(at(9)).len(), 1);
        assert!(bans.unready(at(10)).is_empty());
    }
}
