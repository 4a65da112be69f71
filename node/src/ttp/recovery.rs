//! Bringing a network back after the loss of its TTPs. The nodes hand in the facts that they hold,
//! and the state is made again from those.

use std::{collections::BTreeSet, sync::Arc};

use shardkeep_protocol::{
    directory::News,
    fact::{Fact, FactBody},
    id::NodeId,
    limits::PAGE,
    placement::Placement,
    signed::Signed,
    wire::{Denial, Recovery, TtpReply},
};

use super::{
    Ttp,
    council::Motion,
    enrolment::Ruling,
    estate::Change,
    state::{Command, State},
};
use crate::node::Node;

/// Each era counts on from beyond the reach of the last, so that nothing signed after a recovery
/// has the serial or the epoch of something that the recovery missed.
const SERIALS_OF_ERA: u64 = 1_000_000_000_000;
const EPOCHS_OF_ERA: u64 = 1_000_000_000;
/// The facts in one motion are cut off once they pass this size.
const MOTION: usize = 64 << 10;

impl Ttp {
    pub(super) fn is_recovering(&self) -> bool {
        self.state.read().era < self.keys.network.charter.era
    }

    /// Facts prove themselves. The name of the witness is only its own word, since no node can
    /// attest before the profiles are back.
    pub(super) fn hear(
        &self,
        node: &Node,
        facts: Vec<Signed<Fact>>,
        done: Option<NodeId>,
    ) -> Result<TtpReply, Denial> {
        if facts.len() > PAGE {
            return Err(Denial::malformed("it lists too many facts"));
        }
        for fact in facts {
            let learnt = node.session.learn(News::Fact(fact));
            learnt.map_err(Denial::malformed)?;
        }
        let mut witnesses = self.witnesses.lock();
        let is_holder = |id: &NodeId| {
            let directory = node.session.directory();
            let mut placements = directory.placements();
            placements.any(|placement| placement.tenures_of(*id).next().is_some())
        };
        // Made-up names cannot crowd out those that matter.
        let witness = done.filter(|id| witnesses.len() < PAGE || is_holder(id));
        witnesses.extend(witness);
        Ok(TtpReply::News(vec![]))
    }

    pub(super) async fn resume(&self, node: &Node, force: bool) -> Result<TtpReply, Denial> {
        let mut report = self.gathered(node);
        if !report.resumed && (force || report.witnesses > 0 && report.doubtful == 0) {
            let mut motions = vec![Vec::new()];
            let mut size = 0;
            for fact in node.session.directory().facts() {
                if size > MOTION {
                    motions.push(Vec::new());
                    size = 0;
                }
                size += fact.signed().size();
                if let Some(motion) = motions.last_mut() {
                    motion.push(Fact::clone(fact));
                }
            }
            for facts in motions {
                self.council.pass(Motion::Gather(facts)).await?;
            }
            let era = self.keys.network.charter.era;
            self.council.pass(Motion::Resume { era }).await?;
            tracing::info!(report.users, report.vaults, "the network is recovered");
            report.resumed = true;
        }
        Ok(TtpReply::Recovery(report))
    }

    fn gathered(&self, node: &Node) -> Recovery {
        let resumed = !self.is_recovering();
        let (witnesses, directory) = (self.witnesses.lock(), node.session.directory());
        // A later placement that has taken effect is known to one of any m+1 slots.
        let is_doubtful = |placement: &&Arc<Placement>| {
            let slots = placement.log_group().slots.iter();
            let heard = slots.filter(|slot| witnesses.contains(&slot.holder.node));
            heard.count() < placement.code().data().max(placement.code().parity() + 1)
        };
        let holders: BTreeSet<_> = directory.placements().flat_map(|p| p.holders()).collect();
        let is_user = |body: &&FactBody| matches!(body, FactBody::Registration { .. });
        let bodies = directory.facts().map(|fact| &fact.body);
        Recovery {
            resumed,
            witnesses: witnesses.len() as u64,
            users: bodies.filter(is_user).count() as u64,
            vaults: directory.placements().count() as u64,
            doubtful: directory.placements().filter(is_doubtful).count() as u64,
            missing: holders.difference(&witnesses).take(PAGE).copied().collect(),
        }
    }
}

impl State {
    /// The state that `facts` describe, and those facts as the TTPs of `era` state them.
    pub(super) fn recovered(era: u32, mut facts: Vec<Fact>) -> (Self, Vec<Fact>) {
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
            FactBody::Terms { node, terms } => Command::Estate(Change::Terms { node, terms }),
            FactBody::Profile { profile, .. } => return self.profiles.extend(profile),
            FactBody::Ban { node, banned } if banned => {
                Command::Enrol(Ruling::Ban { node, banned })
            }
            FactBody::Quota { user, quota } => {
                return self.estate.quotas.extend(quota.map(|quota| (user, quota)));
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
    use shardkeep_protocol::id::UserId;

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
