//! Rounds of overlapping faults, and the wait for the swarm to heal from them.
//!
//! A round may put any number of machines out of action for a while. What it destroys is bounded. A
//! write may settle for surviving one more loss, so one node loses data, and none again until the
//! disks show every vault whole. Two do only at a moment when nothing is being written.

use std::{
    collections::BTreeMap,
    sync::atomic::Ordering::Relaxed,
    thread,
    time::{Duration, Instant},
};

use anyhow::{Context, Result, bail, ensure};
use rand::{
    RngExt, SeedableRng,
    rngs::StdRng,
    seq::{IndexedRandom, SliceRandom},
};
use shardkeep::status::Status;
use shardkeep_protocol::time::Timestamp;
use tokio::{sync::RwLockWriteGuard, time::timeout};

use super::{
    NODES, Run,
    faults::{Fault, Fault::*, Injection},
    fleet::Fleet,
    health::{Inspected, Inspector},
    timeline::{OPEN, Span},
    timers,
};
use crate::Machine;

/// Each takes a new TPM, and leaves the TTP one more machine to miss.
const MAX_RETIRED: usize = 2;
const MAX_SLOW: usize = NODES / 2;
/// Generous, because it only bounds a failure.
const HEALING: Duration = Duration::from_secs(180);
/// A vault that is being written to may never look whole, so after this long writers hold off.
const HEALING_UNDER_LOAD: Duration = Duration::from_secs(1);
/// How long a round waits for a moment with no write under way.
const LULL: Duration = Duration::from_secs(2);

/// How a round takes machines away.
#[derive(Clone, Copy, PartialEq)]
enum Theme {
    /// It kills or freezes this many nodes.
    Outages(usize),
    Rollout,
    Withdrawal,
    Blackout,
}

const THEMES: &[Theme] = &[
    Theme::Outages(0),
    Theme::Outages(1),
    Theme::Outages(1),
    Theme::Outages(2),
    Theme::Outages(4),
    Theme::Rollout,
    Theme::Withdrawal,
    Theme::Blackout,
];
const LOSSES: &[Fault] = &[
    Wipe,
    Corrupt,
    BreakIndex,
    Retire,
    Vanish,
    VanishStopped,
    DamageStandby,
];
const MAINTENANCE: &[Fault] = &[Ban, Drain, Rebalance, Replan, Mirror, SlowRepair];

/// Deals every card once before any comes again, so that a short run meets every kind.
struct Deck<T: 'static>(&'static [T], Vec<T>);

impl<T: Copy> Deck<T> {
    fn draw(&mut self, rng: &mut StdRng) -> T {
        loop {
            if let Some(card) = self.1.pop() {
                return card;
            }
            self.1 = self.0.to_vec();
            self.1.shuffle(rng);
        }
    }
}

pub(super) struct FaultInjector<'a> {
    pub run: &'a Run<'a>,
    pub rng: StdRng,
    pub fleet: Fleet<'a>,
    /// The release that waits for approval, if one does.
    pub unapproved: Option<u32>,
    /// The profiles of all releases before this one have been withdrawn for good.
    pub oldest_release: u32,
    pub done: BTreeMap<Fault, u64>,
    inspector: Inspector<'a>,
    themes: Deck<Theme>,
    losses: Deck<Fault>,
    chores: Deck<Fault>,
    /// Whether the swarm has healed since the last round.
    is_settled: bool,
}

impl<'a> FaultInjector<'a> {
    pub fn new(run: &'a Run<'a>) -> Result<Self> {
        Ok(Self {
            run,
            rng: StdRng::seed_from_u64(run.seed),
            fleet: Fleet::new(run)?,
            unapproved: None,
            oldest_release: run.net.firmware.release,
            done: BTreeMap::new(),
            inspector: Inspector::new(run),
            themes: Deck(THEMES, vec![]),
            losses: Deck(LOSSES, vec![]),
            chores: Deck(MAINTENANCE, vec![]),
            is_settled: true,
        })
    }

    pub fn round(&mut self) -> Result<()> {
        let theme = self.themes.draw(&mut self.rng);
        let mut lull = self.lull();
        let round = self.plan(theme, lull.is_some())?;
        let mut spans = Vec::new();
        for strike in &round {
            if !strike.fault.destroys() {
                lull = None;
            }
            if lull.is_none() {
                self.pause(Duration::from_millis(400));
            }
            spans.push(self.begin(strike)?);
            self.inflict(strike, &round)?;
        }
        drop(lull);
        self.pause(Duration::from_millis(1200));
        match theme {
            // Each node is evicted when it next attests.
            Theme::Withdrawal => self.pause(timers().reattest),
            Theme::Blackout => thread::sleep(timers().replace + timers().offline),
            // Long enough to be replaced.
            _ if self.rng.random_ratio(1, 4) => thread::sleep(timers().replace),
            _ => {}
        }
        let mut undoing: Vec<_> = round.iter().zip(spans).collect();
        undoing.shuffle(&mut self.rng);
        // The operator's orders need a TTP.
        undoing.sort_by_key(|(strike, _)| !strike.machine.is_ttp());
        for (strike, span) in undoing {
            self.undo(strike)?;
            self.end(span);
            if strike.fault.keeps_down() {
                self.pause(Duration::from_millis(300));
            }
        }
        // Now and then the next round strikes a swarm that is still repairing.
        if std::mem::take(&mut self.is_settled) && self.rng.random_ratio(1, 3) {
            return Ok(());
        }
        self.settle()
    }

    pub fn pause(&mut self, longest: Duration) {
        thread::sleep(longest.mul_f64(self.rng.random()));
    }

    fn begin(&mut self, strike: &Injection) -> Result<usize> {
        let (history, (target, nodes)) = (&self.run.history, self.reach(strike)?);
        let span = Span {
            fault: strike.fault,
            target,
            nodes,
            began: history.now(),
            undone: OPEN,
            healed: OPEN,
        };
        history.note(span.label());
        *self.done.entry(strike.fault).or_default() += 1;
        let mut timeline = history.timeline();
        timeline.spans.push(span);
        Ok(timeline.spans.len() - 1)
    }

    fn end(&self, span: usize) {
        let history = &self.run.history;
        let span = &mut history.timeline().spans[span];
        span.undone = history.now();
        history.note(format!("undid {}", span.label()));
    }

    /// Now and then keeps the writers out, if every vault is then whole.
    fn lull(&mut self) -> Option<RwLockWriteGuard<'a, ()>> {
        let run = self.run;
        let is_wanted = self.rng.random_ratio(1, 3);
        if !is_wanted || !self.is_settled || run.history.timeline().has_damage() {
            return None;
        }
        run.runtime.block_on(async {
            let lull = timeout(LULL, run.writing.write()).await.ok()?;
            let copies = self.inspector.inspect_all().await.ok()?;
            let is_safe = |copy: &Inspected| copy.is_whole && copy.has_full_tolerance();
            copies.iter().all(is_safe).then_some(lull)
        })
    }

    /// The strikes in their order: losses, orders, outages, and last the TTPs.
    fn plan(&mut self, theme: Theme, is_lull: bool) -> Result<Vec<Injection>> {
        let (mut ttps, leader) = (self.run.net.ttps()?, self.run.net.leader()?);
        let mut nodes = self.fleet.nodes()?;
        nodes.shuffle(&mut self.rng);
        nodes.sort_by_cached_key(|node| node.shard_files().is_empty());
        let any = nodes.first().context("the testnet has no nodes")?.clone();

        let mut faults = self.plan_losses(is_lull);
        if self.fleet.to_slow.len() >= MAX_SLOW {
            let slow = Vec::from_iter(self.fleet.to_slow.iter().cloned());
            self.fleet.to_slow = slow.sample(&mut self.rng, MAX_SLOW - 1).cloned().collect();
        }
        faults.extend([(); 2].map(|()| self.chores.draw(&mut self.rng)));
        match theme {
            Theme::Outages(count) => {
                faults.extend((0..count).map(|_| [Kill, Freeze][self.rng.random_range(0..2)]))
            }
            Theme::Rollout => faults.extend(vec![Update; self.rng.random_range(3..=NODES)]),
            Theme::Withdrawal => faults.extend([Withdraw, Kill]),
            Theme::Blackout => {
                faults.push(PowerCut);
                faults.extend(vec![LateBoot; self.rng.random_range(1..=3)]);
            }
        }
        let mut round = Vec::new();
        for fault in faults {
            let machine = match fault {
                Rebalance | Replan | Mirror | DamageStandby | Withdraw | PowerCut => {
                    Some(any.clone())
                }
                _ => self.take_node(fault, &mut nodes),
            };
            round.extend(machine.map(|machine| Injection { fault, machine }));
        }
        // The leader comes first, since its loss is the hardest.
        ttps.sort_by_key(|ttp| ttp.name != leader.name);
        let (struck, kinds): (&[usize], &[Fault]) = match theme {
            Theme::Blackout => (&[0, 1], &[LateBoot]),
            _ => (&[0, 0, 0, 1, 1, 1, 2, 3], &[KillTtp, FreezeTtp, WipeTtp]),
        };
        ttps.truncate(struck.choose(&mut self.rng).copied().unwrap_or(0));
        // The others must be a majority in order to seat a TTP that has lost its journal.
        let mut kinds = kinds.to_vec();
        kinds.retain(|kind| *kind != WipeTtp || ttps.len() == 1);
        for machine in ttps {
            let fault = kinds.choose(&mut self.rng);
            round.extend(fault.map(|&fault| Injection { fault, machine }));
        }
        Ok(round)
    }

    fn plan_losses(&mut self, is_lull: bool) -> Vec<Fault> {
        if self.run.history.timeline().has_damage() {
            return vec![];
        }
        let mut draw = || match self.losses.draw(&mut self.rng) {
            Retire if self.fleet.retired.len() >= MAX_RETIRED => Wipe,
            loss => loss,
        };
        let first = draw();
        // A standby is damaged later, when the writers are back.
        if !is_lull || first == DamageStandby {
            return vec![first];
        }
        let second = [Wipe, Corrupt, BreakIndex, Vanish].choose(&mut self.rng);
        [first].into_iter().chain(second.copied()).collect()
    }

    /// Takes a node that suits `fault` out of `nodes`.
    fn take_node(&self, fault: Fault, nodes: &mut Vec<Machine>) -> Option<Machine> {
        let fleet = &self.fleet;
        let is_slow = |node: &Machine| fleet.slow.contains(&node.name);
        let is_quick = |node: &Machine| !is_slow(node) && !fleet.to_slow.contains(&node.name);
        let index = match fault {
            // Only a scrub finds rot, and a slow node's never ends. For the same reason, a slow node
            // must have another way to miss its files.
            Corrupt => nodes.iter().position(is_quick)?,
            SlowRepair if self.run.history.timeline().has_rot() => return None,
            SlowRepair => nodes.iter().rposition(is_quick)?,
            Vanish | VanishStopped => nodes.iter().position(is_slow).unwrap_or(0),
            _ => 0,
        };
        (index < nodes.len()).then(|| nodes.remove(index))
    }

    /// Waits until all are back and every vault says that it has its full tolerance, with no help.
    /// Damage that a node has yet to notice does not hold up the rounds, but only further losses.
    pub fn settle(&mut self) -> Result<()> {
        if !self.is_settled {
            self.await_vaults(|_| true)?;
        }
        Ok(())
    }

    /// Waits until the disks show every vault whole, and every holder has read back all that it has.
    pub fn heal_fully(&mut self) -> Result<Vec<Status>> {
        let since = Timestamp::now();
        self.fleet.to_slow.clear();
        for node in self.fleet.nodes()? {
            if self.fleet.slow.contains(&node.name) {
                self.fleet.reboot(&node)?;
            }
        }
        let copies = self.await_vaults(|copy| {
            let mut holders = copy.status.nodes.iter();
            copy.is_whole && holders.all(|holder| holder.scrubbed > Some(since))
        })?;
        let vaults = copies.into_iter().filter(|copy| !copy.is_standby);
        Ok(vaults.map(|copy| copy.status).collect())
    }

    fn await_vaults(&mut self, is_done: impl Fn(&Inspected) -> bool) -> Result<Vec<Inspected>> {
        let (run, start, mut noted) = (self.run, Instant::now(), String::new());
        loop {
            self.fleet.check_all_alive()?;
            match run.runtime.block_on(self.survey(&is_done)) {
                Ok(copies) => {
                    let (history, is_whole) = (&run.history, copies.iter().all(|c| c.is_whole));
                    history.timeline().heal(is_whole, history.now());
                    history.note(if is_whole { "healed" } else { "settled" }.into());
                    run.hold_writes.store(false, Relaxed);
                    self.is_settled = true;
                    return Ok(copies);
                }
                Err(why) if start.elapsed() > HEALING => bail!("the swarm does not heal: {why:#}"),
                Err(why) if why.to_string() == noted => {}
                Err(why) => {
                    run.history.note(format!("waiting: {why:#}"));
                    noted = why.to_string();
                }
            }
            let holds = start.elapsed() > HEALING_UNDER_LOAD && run.owner_commands.is_empty();
            run.hold_writes.store(holds, Relaxed);
            thread::sleep(Duration::from_millis(300) + start.elapsed() / 50);
        }
    }

    /// Fails with what is still amiss.
    async fn survey(&mut self, is_done: impl Fn(&Inspected) -> bool) -> Result<Vec<Inspected>> {
        let unready = timeout(timers().replace, self.fleet.unready()).await;
        let unready = unready.context("the TTP does not answer")??;
        ensure!(unready.is_empty(), "{} not ready", unready.join(", "));
        let is_idle = self.run.owner_commands.is_empty();
        ensure!(is_idle, "the owner has not got through a command");
        let copies = self.inspector.inspect_all().await?;
        let is_ailing = |copy: &&Inspected| !copy.has_full_tolerance() || !is_done(copy);
        match copies.iter().find(is_ailing) {
            Some(copy) => bail!("{}", copy.summary()),
            None => Ok(copies),
        }
    }
}
