//! The operator's list of machines, from what was decided, who was refused and who is heard from.

use std::collections::BTreeSet;

use shardkeep_protocol::{
    id::NodeId,
    wire::{MemberReport, MemberState},
};

use super::Ttp;

impl Ttp {
    pub(super) fn members(&self) -> Vec<MemberReport> {
        let (state, attempts, presence) = (
            self.replica.state(),
            self.admission.attempts(),
            self.leader.presence(),
        );
        let ids: BTreeSet<_> = state
            .machines
            .keys()
            .chain(attempts.claimed.keys())
            .copied()
            .collect();
        let report = |id: NodeId| {
            let evicted = state.machines.get(&id).and_then(Option::as_ref);
            // Anyone can be refused in a member's name, so that hides neither a heartbeat nor
            // an eviction.
            let [proven, claimed] = [&attempts.proven, &attempts.claimed]
                .map(|map| map.get(&id).map(|(_, refusal)| refusal));
            let heard = presence
                .heard(id)
                .filter(|_| evicted.is_none() && presence.list().is_live(&id));
            let (terms, draining) = (
                state.roster.0.get(&id).cloned(),
                state.settings.draining.contains_key(&id),
            );
            let refusal = proven.or(evicted).or(claimed).filter(|_| heard.is_none());
            let (state, reason) = match (heard, refusal) {
                (Some(heard), _) if heard.listing.ready => (MemberState::Ready, None),
                (Some(heard), _) => (MemberState::Full, heard.storage.unready.clone()),
                (None, Some(refusal)) => (MemberState::Refused, Some(refusal.to_string())),
                (None, None) => (
                    MemberState::Down,
                    Some("it is silent, or has stopped attesting".into()),
                ),
            };
            MemberReport {
                id,
                state,
                reason,
                peer: heard.map(|heard| heard.listing.peer),
                free: heard.map(|heard| heard.storage.free),
                terms,
                draining,
                // The journal has only the first refusal, and the machine may have rebooted since.
                measurements: proven.and_then(|refusal| refusal.measurements().cloned()),
            }
        };
        ids.into_iter().map(report).collect()
    }
}
