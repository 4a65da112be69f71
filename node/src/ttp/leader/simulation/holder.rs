//! A storage node's second, in the order of `repair`: adopt, hand over, catch up, rebuild.

use std::collections::BTreeSet;

use rand::{RngExt, seq::IteratorRandom};
use shardkeep_protocol::{
    holder, id::NodeId, placement::Placement, quorum::Answers, wire::VaultStatus,
};

use super::world::{Index, MAX_WIDTH, Machine, Rules, World, Writes, each, id, number};

impl World {
    /// What `machine` says to a caller who has the commits `heads`.
    pub fn status(&self, machine: usize, heads: Writes) -> VaultStatus {
        let (slots, machine) = (
            holder::slots_of(&self.placement(), id(machine)),
            &self.machines[machine],
        );
        VaultStatus {
            current: heads & !machine.index.log == 0 && machine.index.slots == slots,
            stripes: machine.index.log.count_ones().into(),
            lacking: machine.lacking().count_ones().into(),
            ..VaultStatus::default()
        }
    }

    pub fn work(&mut self, machine: usize) -> Result<(), String> {
        let placement = self.placement();
        let now = self.now;
        self.machines[machine]
            .offers
            .retain(|_, (lapses, _)| *lapses > now);
        if self.random.random_ratio(1, 2) {
            self.adopt(machine, &placement);
            self.hand_over(machine, &placement)?;
            self.catch_up(machine, &placement);
        }
        if self.machines[machine].lacking() != 0 && self.random.random_ratio(1, self.rebuild_time) {
            self.rebuild(machine, &placement);
        }
        Ok(())
    }

    fn update_ready_list(&mut self, number: usize, placement: &Placement) -> bool {
        let Machine { index, shards, .. } = &mut self.machines[number];
        let numbers = (0..MAX_WIDTH as u8).filter(|slot| shards[usize::from(*slot)] != 0);
        let inherited = holder::inherited(placement, id(number), &numbers.collect());
        let is_news = !inherited.is_subset(&index.leaving);
        index.leaving.extend(inherited);
        is_news
    }

    fn adopt(&mut self, number: usize, placement: &Placement) {
        let Index { slots, leaving, .. } = &self.machines[number].index;
        if slots.is_empty() && leaving.is_empty() {
            self.update_ready_list(number, placement);
        }
        let slots = holder::slots_of(placement, id(number));
        let index = &mut self.machines[number].index;
        if index.slots != slots {
            index.leaving = &(&index.leaving | &index.slots) - &slots;
            index.slots = slots;
        }
    }

    fn hand_over(&mut self, machine: usize, placement: &Placement) -> Result<(), String> {
        let Index {
            slots,
            leaving,
            log,
            ..
        } = &self.machines[machine].index;
        if leaving.is_empty() && (!slots.is_empty() || *log == 0) {
            return Ok(());
        }
        let has_offers = !matches!(self.rules, Rules::FirstRelease | Rules::NoOffers);
        let heads = if slots.is_empty() && has_offers {
            *log
        } else {
            0
        };
        let is_taken_over = holder::successors(placement, leaving).all(|tenure| {
            let successor = number(tenure.node);
            let mut status = self.status(successor, heads);
            status.lacking *= u64::from(self.rules != Rules::HastyRelease);
            let standing = self.machines[successor].standing();
            self.is_member(successor) && holder::has_taken_over(&tenure, standing, &status)
        });
        let is_last = slots.is_empty();
        if is_taken_over && !(is_last && self.update_ready_list(machine, placement)) {
            return self.checked_erasure(machine, |machine| {
                for (_, slot) in std::mem::take(&mut machine.index.leaving) {
                    machine.shards[usize::from(slot)] = 0;
                }
                if machine.index.slots.is_empty() {
                    (machine.index.synced, machine.index.log, machine.shards) = Default::default();
                }
            });
        }
        let offer = (
            self.now + 4 * self.timers.offline.as_secs(),
            self.machines[machine].index.leaving.clone(),
        );
        for holder in self
            .answers(placement.holders())
            .into_keys()
            .filter(|_| has_offers)
        {
            self.machines[number(holder)]
                .offers
                .insert(machine, offer.clone());
        }
        Ok(())
    }

    /// Takes the logs of those of `others` that answer, and of the former holders that it knows.
    pub fn pull(&mut self, machine: usize, others: BTreeSet<NodeId>) -> Answers {
        let formers = self.machines[machine]
            .offers
            .keys()
            .map(|former| id(*former));
        let answers = self.answers(others.into_iter().chain(formers).chain([id(machine)]));
        let logs = answers
            .keys()
            .map(|node| self.machines[number(*node)].index.log);
        self.machines[machine].index.log = logs.fold(0, |all, log| all | log);
        answers
    }

    fn catch_up(&mut self, machine: usize, placement: &Placement) {
        if self.machines[machine].index.slots.is_empty() {
            return;
        }
        let own = self.machines[machine].standing();
        let answers = self.pull(machine, holder::partners(placement, id(machine), own));
        if !holder::counts(placement, id(machine), own)
            && let Some(epoch) = holder::synced_by(placement, id(machine), &answers)
        {
            self.machines[machine].index.synced = epoch.max(own.synced);
        }
    }

    fn rebuild(&mut self, machine: usize, placement: &Placement) {
        let own = &self.machines[machine];
        let mut in_reach = [0; MAX_WIDTH];
        for (index, slot) in (0..=u8::MAX).zip(&placement.log_group().slots) {
            let named = slot.previous.into_iter().chain([slot.holder]);
            let offered = own
                .offers
                .iter()
                .filter(|(_, (_, slots))| slots.contains(&(0, index)));
            let sources = named
                .map(|tenure| number(tenure.node))
                .chain(offered.map(|(n, _)| *n));
            for source in sources.filter(|source| self.is_member(*source)) {
                in_reach[usize::from(index)] |= self.machines[source].shards[usize::from(index)];
            }
        }
        let slots = Vec::from_iter(own.index.slots.iter().map(|(_, slot)| usize::from(*slot)));
        let is_possible = |write: &Writes| {
            let can_copy = slots
                .iter()
                .all(|slot| (in_reach[*slot] | own.shards[*slot]) & write != 0);
            can_copy
                || in_reach.iter().filter(|held| *held & write != 0).count()
                    >= placement.code().data()
        };
        if let Some(write) = each(own.lacking())
            .filter(is_possible)
            .choose(&mut self.random)
        {
            slots
                .into_iter()
                .for_each(|slot| self.machines[machine].shards[slot] |= write);
        }
    }
}
