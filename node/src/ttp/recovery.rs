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

use super::{Ttp, raft::Proposal};

/// The facts in one proposal are cut off once they pass this size.
const PROPOSAL_BYTES: usize = 64 << 10;

impl Ttp {
    pub(super) fn is_recovering(&self) -> bool {
        self.replica.state().era < self.keys.network.charter.era
    }

    /// Facts prove themselves. The name of the contributor is only its own word, since no node can
    /// attest before the profiles are back.
    pub(super) fn take_facts(
        &self,
        facts: Vec<Signed<Fact>>,
        done: Option<NodeId>,
    ) -> Result<TtpReply, Denial> {
        if facts.len() > PAGE {
            return Err(Denial::malformed("it lists too many facts"));
        }
        for fact in facts {
            let learnt = self.session.learn(News::Fact(fact));
            learnt.map_err(Denial::malformed)?;
        }
        let mut contributors = self.contributors.lock();
        let is_holder = |id: &NodeId| {
            let directory = self.session.directory();
            let mut placements = directory.placements();
            placements.any(|placement| placement.tenures_of(*id).next().is_some())
        };
        // Made-up names cannot crowd out those that matter.
        let contributor = done.filter(|id| contributors.len() < PAGE || is_holder(id));
        contributors.extend(contributor);
        Ok(TtpReply::News(vec![]))
    }

    pub(super) async fn resume(&self, force: bool) -> Result<TtpReply, Denial> {
        let mut report = self.gathered();
        if !report.resumed && (force || report.witnesses > 0 && report.doubtful == 0) {
            let mut proposals = vec![Vec::new()];
            let mut size = 0;
            for fact in self.session.directory().facts() {
                if size > PROPOSAL_BYTES {
                    proposals.push(Vec::new());
                    size = 0;
                }
                size += fact.signed().size();
                if let Some(proposal) = proposals.last_mut() {
                    proposal.push(Fact::clone(fact));
                }
            }
            for facts in proposals {
                self.replica.propose(Proposal::Gather(facts)).await?;
            }
            let era = self.keys.network.charter.era;
            self.replica.propose(Proposal::Resume { era }).await?;
            tracing::info!(report.users, report.vaults, "the network is recovered");
            report.resumed = true;
        }
        Ok(TtpReply::Recovery(report))
    }

    fn gathered(&self) -> Recovery {
        let resumed = !self.is_recovering();
        let (contributors, directory) = (self.contributors.lock(), self.session.directory());
        // A later placement that has taken effect is known to one of any m+1 slots.
        let is_doubtful = |placement: &&Arc<Placement>| {
            let slots = placement.log_group().slots.iter();
            let heard = slots.filter(|slot| contributors.contains(&slot.holder.node));
            heard.count() < placement.code().data().max(placement.code().parity() + 1)
        };
        let holders: BTreeSet<_> = directory.placements().flat_map(|p| p.holders()).collect();
        let is_user = |body: &&FactBody| matches!(body, FactBody::Registration { .. });
        let bodies = directory.facts().map(|fact| &fact.body);
        Recovery {
            resumed,
            witnesses: contributors.len() as u64,
            users: bodies.filter(is_user).count() as u64,
            vaults: directory.placements().count() as u64,
            doubtful: directory.placements().filter(is_doubtful).count() as u64,
            missing: holders
                .difference(&contributors)
                .take(PAGE)
                .copied()
                .collect(),
        }
    }
}
