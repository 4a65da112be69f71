//! What must be true. It looks at every disk, whatever the placement says and whoever is up.

use shardkeep_protocol::{
    holder,
    policy::nodes_tolerated,
    quorum::{self, Answers},
};

use super::{
    Totals,
    world::{MAX_WIDTH, Machine, World, Writes, each, id, number},
};

/// Seconds: many times the longest grace period and the slowest rebuild.
const RECOVERY_SECONDS: u64 = 2000;

impl World {
    /// For each slot, the writes of which some disk has the shard.
    fn shards_anywhere(&self) -> [Writes; MAX_WIDTH] {
        std::array::from_fn(|slot| self.machines.iter().fold(0, |all, m| all | m.shards[slot]))
    }

    fn logs_anywhere(&self) -> Writes {
        self.machines.iter().fold(0, |all, m| all | m.index.log)
    }

    /// Those of `writes` that have k shards.
    fn decodable(&self, writes: Writes) -> Writes {
        let (shards, k) = (self.shards_anywhere(), self.placement().code().data());
        let has_k = |write: &Writes| shards.iter().filter(|held| *held & write != 0).count() >= k;
        each(writes).filter(has_k).sum()
    }

    pub fn checked_erasure(
        &mut self,
        machine: usize,
        erase: impl FnOnce(&mut Machine),
    ) -> Result<(), String> {
        let good = |world: &Self| {
            let known = world.logs_anywhere() & world.acknowledged;
            (known, world.shards_anywhere().map(|writes| writes & known))
        };
        let before = good(self);
        erase(&mut self.machines[machine]);
        self.tell(format!("machine {machine} has handed over"));
        (good(self) == before).then_some(()).ok_or(format!(
            "machine {machine} erased the last copy of a shard or a commit"
        ))
    }

    pub fn check_read_quorums(&self) -> Result<(), String> {
        let placement = self.placement();
        for write in each(self.acknowledged) {
            let machines = self.machines.iter().enumerate();
            let ignorant = machines.filter(|(_, machine)| machine.index.log & write == 0);
            let answers: Answers = ignorant
                .map(|(n, machine)| (id(n), machine.standing()))
                .collect();
            if quorum::is_read(&placement, &answers) {
                return Err("a read quorum does not know of an acknowledged write".into());
            }
        }
        Ok(())
    }

    /// What keeps the vault from being as whole as it can be.
    fn flaw(&self, saved: Writes) -> Option<String> {
        let placement = self.placement();
        let is_complete = |holder: usize| {
            let machine = &self.machines[holder];
            self.is_member(holder)
                && holder::counts(&placement, id(holder), machine.standing())
                && self.status(holder, saved).current
                && machine.lacking() & saved == 0
        };
        if let Some(holder) = placement
            .holders()
            .into_iter()
            .map(number)
            .find(|n| !is_complete(*n))
        {
            let disks = if self.destroys {
                ""
            } else {
                " with every disk whole"
            };
            return Some(format!(
                "the vault is stranded{disks}: machine {holder} stays incomplete"
            ));
        }
        // Until a prune forgets a stripe that is beyond repair, nothing moves and nothing is erased.
        if self.decodable(self.logs_anywhere()) != self.logs_anywhere() {
            return None;
        }
        let (code, tolerated) = (
            placement.code(),
            nodes_tolerated(placement.code(), placement.log_group()),
        );
        if tolerated < code.parity() {
            return Some(format!(
                "it can lose {tolerated} nodes, and should {}",
                code.parity()
            ));
        }
        let is_left_over =
            |m: &Machine| !m.index.leaving.is_empty() || m.index.slots.is_empty() && m.has_shards();
        let hoarder = self.machines.iter().position(is_left_over);
        hoarder.map(|machine| format!("machine {machine} never gives its old shards up"))
    }

    fn settle(&mut self, saved: Writes) -> Result<Option<String>, String> {
        let end = self.now + RECOVERY_SECONDS;
        while self.now < end && self.flaw(saved).is_some() {
            self.tick()?;
            // A drain can be cancelled only once its node has been admitted again.
            if !self.state.settings.draining.is_empty() {
                self.pardon_everybody();
            }
        }
        Ok(self.flaw(saved))
    }

    /// The faults stop, and every machine that is not dead comes back and is approved.
    pub fn recover(&mut self, totals: &mut Totals) -> Result<(), String> {
        self.tell("the faults stop");
        self.rollout.clear();
        self.approve_everything();
        self.pardon_everybody();
        let saved = self.decodable(self.acknowledged & self.logs_anywhere());
        totals.beyond_repair += u64::from(saved != self.acknowledged);
        if !self.destroys && saved != self.acknowledged {
            return Err("a write is lost, though no fault destroyed anything".into());
        }
        let Some(flaw) = self.settle(saved)? else {
            return self.check_read_quorums();
        };
        let placement = self.placement();
        if !self.destroys || quorum::is_read(&placement, &self.answers(placement.holders())) {
            return Err(flaw);
        }
        totals.salvaged += 1;
        totals.salvaged_early += u64::from(self.logs_destroyed <= placement.code().parity());
        self.salvage();
        self.settle(saved)?.map_or(Ok(()), Err)
    }

    /// What `vault salvage` has the TTP and the holders do.
    fn salvage(&mut self) {
        self.tell("the owner salvages");
        if let Some(next) = self.swarm().salvaged(&self.placement()) {
            self.place(next);
        }
        let placement = self.placement();
        for node in self.answers(placement.holders()).into_keys() {
            self.pull(number(node), placement.sources());
            let since = placement.tenures_of(node).map(|(.., tenure)| tenure.since);
            let index = &mut self.machines[number(node)].index;
            index.synced = since.fold(index.synced, u64::max);
        }
    }
}
