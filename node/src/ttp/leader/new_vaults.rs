//! Placing a new vault, and telling a client that plans one which nodes there are to choose from.

use shardkeep_protocol::{
    assign::Candidate,
    grow::{self, NoGroup},
    id::UserId,
    placement::{Descriptor, FOUNDING, Group, Placement},
    policy::{Policy, Roster},
    wire::{Denial, TtpReply},
};

use super::Leader;
use crate::ttp::state::Command;

/// The most nodes that a client plans over. They fit in one message.
const MAX_MARKET: usize = 8192;

impl Leader {
    pub fn market(&self, user: UserId) -> Result<TtpReply, Denial> {
        let mut candidates = self.candidates();
        candidates.sort_by_key(|candidate| std::cmp::Reverse(candidate.free));
        candidates.truncate(MAX_MARKET);
        let state = self.replica.state();
        if !state.users.contains(&user) {
            return Err(Denial::Unregistered);
        }
        candidates.retain(|candidate| state.roster.offers(candidate.node));
        let stated = |node| Some((node, state.roster.0.get(&node)?.clone()));
        let roster = Roster(candidates.iter().filter_map(|c| stated(c.node)).collect());
        Ok(TtpReply::Market { candidates, roster })
    }

    pub async fn create_vault(
        &self,
        vault: Descriptor,
        policy: Option<Policy>,
    ) -> Result<TtpReply, Denial> {
        let (id, owner) = (vault.id(), vault.owner);
        if !self.replica.state().users.contains(&owner) {
            return Err(Denial::Unregistered);
        }
        // A client that lost the reply asks again with the same salt.
        if self.placement(id).is_err() {
            let group = self.first_group(&vault, policy.as_ref());
            let groups = vec![group.map_err(|why| Denial::Rejected(why.to_string()))?];
            self.replica
                .decide(Command::Place(
                    Placement {
                        vault,
                        epoch: FOUNDING,
                        groups,
                        policy,
                    }
                    .into(),
                ))
                .await?;
        }
        Ok(TtpReply::News(
            self.session.directory().news_for_user(owner, &[]),
        ))
    }

    /// A standby keeps off its primary's nodes, at a loss of value if its policy allows that.
    fn first_group(&self, vault: &Descriptor, policy: Option<&Policy>) -> Result<Group, NoGroup> {
        let (candidates, state) = (self.candidates_for(vault), self.replica.state());
        let among = |candidates: &[Candidate]| {
            grow::group_for(vault.code, policy, candidates, &state.roster, FOUNDING)
        };
        let primary = vault.twin_of.and_then(|id| state.vaults.get(&id));
        if let Some(primary) = primary.filter(|p| policy.is_some() && p.code() == vault.code) {
            let (taken, mut others) = (primary.holders(), candidates.clone());
            others.retain(|candidate| !taken.contains(&candidate.node));
            return among(&others).or_else(|_| among(&candidates));
        }
        among(&candidates)
    }

    /// The candidates for a new vault. A standby takes its primary's nodes last, to outlive them.
    fn candidates_for(&self, vault: &Descriptor) -> Vec<Candidate> {
        let primary = vault
            .twin_of
            .and_then(|id| self.replica.state().vaults.get(&id).cloned());
        let (taken, mut candidates) = (primary.map(|p| p.holders()), self.candidates());
        for candidate in &mut candidates {
            if taken.iter().any(|nodes| nodes.contains(&candidate.node)) {
                candidate.load += u64::from(u32::MAX);
            }
        }
        candidates
    }
}
