//! Making the state again from the facts that the nodes kept, after the loss of every journal.

use std::sync::Arc;

use shardkeep_protocol::fact::{Fact, FactBody};

use super::{Command, EnrolmentChange, SettingChange, State};

/// Each era counts on from beyond the reach of the last, so that nothing signed after a recovery
/// has the serial or the epoch of something that the recovery missed.
const SERIALS_OF_ERA: u64 = 1_000_000_000_000;
const EPOCHS_OF_ERA: u64 = 1_000_000_000;

impl State {
    /// The state that `facts` describe, and those facts as the TTPs of `era` state them.
    pub fn recovered(era: u32, mut facts: Vec<Fact>) -> (Self, Vec<Fact>) {
        facts.sort_by_key(|fact| fact.serial);
        let mut serial = u64::from(era) * SERIALS_OF_ERA;
        // No honest TTP of an earlier era has counted this far.
        facts.retain(|fact| fact.serial < serial);
        for fact in &mut facts {
            if let FactBody::Placement(placement) = &mut fact.body {
                Arc::make_mut(placement).epoch = u64::from(era) * EPOCHS_OF_ERA;
            }
            // The serial of an eviction or a ban says which certificates it voids, so it stays.
            if !matches!(fact.body, FactBody::Eviction { .. } | FactBody::Ban { .. }) {
                serial += 1;
                fact.serial = serial;
            }
        }
        let mut state = Self::default();
        state.restore_vaults(&facts);
        for fact in &facts {
            state.restore(fact.body.clone());
        }
        (state.era, state.serial) = (era, serial);
        (state, facts)
    }

    /// Closed vaults come first, because a later vault may have taken the name of one.
    fn restore_vaults(&mut self, facts: &[Fact]) {
        for fact in facts {
            if let FactBody::Placement(placement) = &fact.body {
                self.vaults.insert(placement.id(), placement.clone());
                // A holder that does not come back gets the usual grace period.
                let holders = placement.holders().into_iter();
                self.machines.extend(holders.map(|node| (node, None)));
            }
        }
        for fact in facts {
            if let FactBody::Closure { vault, order } = &fact.body
                && let Some(placement) = self.vaults.get(vault)
            {
                self.names.add(&placement.vault);
                self.names.close(&placement.vault, order.clone());
            }
        }
        for (id, placement) in &self.vaults {
            if !self.names.closed.contains_key(id) {
                self.names.add(&placement.vault);
            }
        }
    }

    fn restore(&mut self, body: FactBody) {
        let command = match body {
            FactBody::Registration { user } => Command::Register { user },
            FactBody::Naming { vault } => Command::Name { vault },
            FactBody::Invitation { user, vault } if self.vaults.contains_key(&vault) => {
                Command::Invite { user, vault }
            }
            FactBody::Terms { node, terms } => {
                Command::Setting(SettingChange::Terms { node, terms })
            }
            FactBody::Profile { profile, .. } => return self.profiles.extend(profile),
            FactBody::Ban { node, banned } if banned => {
                Command::Enrolment(EnrolmentChange::Ban { node, banned })
            }
            FactBody::Quota { user, quota } => {
                return self
                    .settings
                    .quotas
                    .extend(quota.map(|quota| (user, quota)));
            }
            FactBody::Invitation { .. }
            | FactBody::Ban { .. }
            | FactBody::Placement(_)
            | FactBody::Closure { .. }
            | FactBody::Burial { .. }
            | FactBody::Eviction { .. } => return,
        };
        self.apply(command);
    }
}

#[cfg(test)]
mod tests {
    use shardkeep_protocol::id::{NodeId, UserId};

    use super::*;

    #[test]
    fn recovery_keeps_bans_and_ignores_a_serial_from_the_future() {
        let (user, node) = (UserId::random(), NodeId::random());
        let facts = [
            (1, FactBody::Registration { user }),
            (2, FactBody::Ban { node, banned: true }),
            (1 << 60, FactBody::Eviction { node }),
        ];
        let facts = facts.map(|(serial, body)| Fact { serial, body });
        let (state, restated) = State::recovered(1, facts.into());
        assert!(state.users.contains(&user) && state.is_banned(node));
        let serials: Vec<_> = restated.iter().map(|fact| fact.serial).collect();
        assert_eq!(serials, [SERIALS_OF_ERA + 1, 2]);
        assert_eq!(state.serial, SERIALS_OF_ERA + 1);
    }
}
