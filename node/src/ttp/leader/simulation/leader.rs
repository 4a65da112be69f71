//! The leading TTP's second: attestations and heartbeats come in, and placements go out.

use std::{collections::BTreeMap, time::Duration};

use rand::RngExt;
use shardkeep_protocol::{
    assign::{self, Condition},
    attest::Refusal,
    membership::Storage,
    moves::MovePlanner,
    placement::Placement,
    time::Timestamp,
};

use super::world::{CERTIFICATE, Rules, World, id, number};
use crate::ttp::{
    leader::{
        moves::upkeep_step,
        survey::Survey,
        swarm::{self, Swarm},
    },
    state::Command,
};

impl World {
    pub fn decide(&mut self, command: Command) {
        if self.state.check(&command) == Ok(true) {
            self.state.apply(command);
        }
    }

    pub fn place(&mut self, next: Placement) {
        let holders = next
            .log_group()
            .slots
            .iter()
            .map(|slot| number(slot.holder.node));
        self.tell(format!(
            "epoch {} is on {:?}",
            next.epoch,
            Vec::from_iter(holders)
        ));
        let command = Command::Place(next.into());
        assert_eq!(self.state.check(&command), Ok(true));
        self.decide(command);
    }

    pub fn swarm(&self) -> Swarm<'_> {
        Swarm {
            state: &self.state,
            presence: &self.presence,
            timers: self.timers,
            now: Timestamp::default(),
        }
    }

    pub fn hear_everybody(&mut self) {
        for index in 0..self.machines.len() {
            let (node, machine) = (id(index), &mut self.machines[index]);
            let is_due = !machine.certified || self.random.random_ratio(1, 3);
            if machine.off_until <= self.now && is_due {
                let is_approved = self.approved.contains(&machine.image);
                machine.certified = is_approved && !self.state.is_banned(node);
                let refusal = Refusal::StaleQuote;
                self.decide(match is_approved {
                    true => Command::Admit { node },
                    false => Command::Evict { node, refusal },
                });
            }
            if self.is_member(index) {
                let storage = Storage {
                    certificate: CERTIFICATE.clone(),
                    store: self.machines[index].standing().store,
                    free: 1 << 40,
                    size: 1 << 40,
                    unready: None,
                };
                self.presence.hear(node, Default::default(), 0, storage);
            }
        }
    }

    pub fn lead(&mut self) {
        self.hear_everybody();
        let second = Duration::from_secs(1);
        swarm::pass_time(&self.state, &mut self.presence, second, &self.timers, None);
        let next = match self.rules {
            Rules::FirstRelease => self.with_replacements_as_first_released(),
            _ => self.with_replacements(),
        };
        if let Some(next) = next.or_else(|| self.moved()) {
            self.place(next);
        }
    }

    fn survey(&self) -> Survey {
        let placement = self.placement();
        let answers = self.answers(placement.holders()).into_iter();
        let status = |(node, standing)| (node, (standing, self.status(number(node), 0)));
        let answers: BTreeMap<_, _> = answers.map(status).collect();
        Survey { placement, answers }
    }

    fn with_replacements(&mut self) -> Option<Placement> {
        let mut stalls = std::mem::take(&mut self.stalls);
        let (swarm, now) = (self.swarm(), Duration::from_secs(self.now));
        let candidates = swarm.candidates();
        let degraded = swarm.degraded(&candidates);
        stalls.keep_only(&degraded);
        let with_replacements =
            |_| swarm.with_replacements(&self.survey(), &candidates, &mut stalls, now);
        let next = degraded.first().and_then(with_replacements);
        self.stalls = stalls;
        next
    }

    /// A machine that was not admitted was lost at once, and whoever was heard from counted.
    fn with_replacements_as_first_released(&self) -> Option<Placement> {
        let (swarm, placement) = (self.swarm(), self.placement());
        let present = swarm.conditions(&placement);
        let condition = |node| match self.state.machines.get(&node) {
            Some(None) => present(node),
            _ => Condition::Lost,
        };
        assign::mend(
            &placement,
            &swarm.candidates(),
            &self.state.roster,
            condition,
        )
    }

    fn moved(&self) -> Option<Placement> {
        let (placement, candidates) = (self.placement(), self.swarm().candidates());
        let planner = MovePlanner {
            placement: &placement,
            group: placement.log_group(),
            size: 0,
            candidates: &candidates,
            roster: &self.state.roster,
        };
        let is_draining = |node| self.state.settings.draining.contains_key(&node);
        let only_drains = matches!(self.rules, Rules::FirstRelease | Rules::NoSpreading);
        let step = upkeep_step(&planner, is_draining, only_drains)?;
        let is_whole = self.survey().incomplete(planner.group).is_empty();
        is_whole.then(|| Placement {
            epoch: placement.epoch + 1,
            groups: vec![step.group],
            ..Placement::clone(&placement)
        })
    }
}
