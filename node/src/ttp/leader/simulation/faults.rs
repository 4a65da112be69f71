//! What happens to the swarm, and what its operator does.

use rand::{
    RngExt,
    seq::{IndexedRandom, SliceRandom},
};
use shardkeep_protocol::membership::Rank;

use super::world::{Index, Machine, World, id, number};
use crate::ttp::{
    leader::presence::Presence,
    state::{Command, EnrolmentChange, SettingChange},
};

#[derive(Clone, Copy, Debug)]
enum Fault {
    Outage,
    PowerCut,
    TtpOutage,
    Update,
    RollingUpdate,
    Approval,
    Withdrawal,
    Ban,
    Drain,
    /// The operator lifts every ban and cancels every drain.
    Amnesty,
    Rot,
    LostIndex,
    Wipe,
    /// A machine dies for good, and a new one joins.
    Death,
}

const HARMLESS: [Fault; 16] = {
    use Fault::*;
    [
        Outage,
        Outage,
        Outage,
        Outage,
        PowerCut,
        TtpOutage,
        Update,
        Update,
        RollingUpdate,
        Approval,
        Approval,
        Withdrawal,
        Ban,
        Drain,
        Amnesty,
        Amnesty,
    ]
};
const DESTRUCTIVE: [Fault; 4] = [Fault::Rot, Fault::LostIndex, Fault::Wipe, Fault::Death];
/// In seconds: within `offline`, within `replace`, and well past it.
const ABSENCES: [u64; 6] = [1, 2, 8, 15, 40, 120];
const PAUSES: [u64; 7] = [0, 1, 2, 4, 8, 16, 40];

impl World {
    /// One fault, and the time until the next.
    pub fn suffer(&mut self) -> Result<(), String> {
        let destroys = self.destroys && self.random.random_ratio(1, 5);
        let faults: &[_] = if destroys { &DESTRUCTIVE } else { &HARMLESS };
        let fault = *faults.choose(&mut self.random).unwrap();
        let machine = match self.random.random_ratio(3, 4) {
            true => number(
                self.placement()
                    .log_group()
                    .slots
                    .choose(&mut self.random)
                    .unwrap()
                    .holder
                    .node,
            ),
            false => self.random.random_range(0..self.machines.len()),
        };
        let seconds = *ABSENCES.choose(&mut self.random).unwrap();
        self.tell(format!("{fault:?} (machine {machine}, {seconds} s)"));
        self.strike(fault, machine, seconds);
        for _ in 0..*PAUSES.choose(&mut self.random).unwrap() {
            self.tick()?;
            if self.random.random_ratio(1, 3) {
                self.write();
            }
        }
        self.check_read_quorums()
    }

    fn strike(&mut self, fault: Fault, machine: usize, seconds: u64) {
        let (node, unapproved) = (id(machine), self.story.len() as u32);
        match fault {
            Fault::Outage => self.switch_off(machine, seconds),
            Fault::PowerCut => {
                self.stop_ttp(2);
                for machine in 0..self.machines.len() {
                    let is_late = self.random.random_ratio(1, 3);
                    self.switch_off(machine, if is_late { seconds } else { 2 });
                }
            }
            Fault::TtpOutage => self.stop_ttp(seconds),
            Fault::Update => self.rollout.push((self.now, machine, unapproved)),
            Fault::RollingUpdate => {
                let mut order = Vec::from_iter(0..self.machines.len());
                order.shuffle(&mut self.random);
                let times = (self.now..).step_by(seconds.min(15) as usize);
                self.rollout.extend(
                    times
                        .zip(order)
                        .map(|(at, machine)| (at, machine, unapproved)),
                );
            }
            Fault::Approval => self.approve_everything(),
            Fault::Withdrawal => drop(self.approved.remove(&self.machines[machine].image)),
            Fault::Ban => self.decide(Command::Enrolment(EnrolmentChange::Ban {
                node,
                banned: true,
            })),
            Fault::Drain => self.decide(Command::Setting(SettingChange::Drain { node, on: true })),
            Fault::Amnesty => self.pardon_everybody(),
            Fault::Rot => {
                let spared: u64 = self.random.random();
                self.machines[machine]
                    .shards
                    .iter_mut()
                    .for_each(|writes| *writes &= spared);
            }
            Fault::LostIndex => self.lose_index(machine, seconds),
            Fault::Wipe | Fault::Death => {
                let dies =
                    matches!(fault, Fault::Death) && self.machines[machine].off_until < u64::MAX;
                self.lose_index(machine, if dies { u64::MAX } else { seconds });
                self.machines[machine].shards = Default::default();
                self.machines.extend(dies.then(Machine::default));
            }
        }
    }

    fn lose_index(&mut self, machine: usize, seconds: u64) {
        self.switch_off(machine, seconds);
        let machine = &mut self.machines[machine];
        self.logs_destroyed += usize::from(machine.index.log != 0);
        (machine.store, machine.index) = (machine.store + 1, Index::default());
    }

    /// The next leader starts with none of this one's soft state.
    fn stop_ttp(&mut self, seconds: u64) {
        self.ttp_off_until = self.now + seconds;
        (self.presence, self.stalls) = (Presence::new(Rank::default()), Default::default());
    }

    pub fn approve_everything(&mut self) {
        self.approved
            .extend(self.machines.iter().map(|machine| machine.image));
    }

    pub fn pardon_everybody(&mut self) {
        for node in (0..self.machines.len()).map(id) {
            self.decide(Command::Enrolment(EnrolmentChange::Ban {
                node,
                banned: false,
            }));
            self.decide(Command::Setting(SettingChange::Drain { node, on: false }));
        }
    }
}
