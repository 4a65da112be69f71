//! Sharing and revoking, over and over. Bob is let in, writes and reads like any other client, and
//! is revoked in one of the three ways. Then he asks every node that he knew, and none may serve him.
//!
//! The owner makes one switch at a time, so a replan takes its turn here too.

use std::{sync::atomic::Ordering::Relaxed, time::Duration};

use anyhow::Result;
use futures::future::join_all;
use rand::{RngExt, rngs::StdRng, seq::SliceRandom};
use shardkeep::{
    Client, Home, Vault,
    keeper::{Keeper, Triggers},
};
use shardkeep_protocol::{log::Right, placement::Placement, wire::VaultOp};
use tokio::time::{sleep, timeout};

use super::{
    CLIENTS, PARITY, Run, VAULTS,
    causes::Action,
    faults::Fault,
    files,
    history::{Event, File, OperationKind},
    owner_commands::REST,
    replanning,
    workload::Actor,
};

const GUEST: u64 = CLIENTS + 1;
const PROBE: Duration = Duration::from_secs(4);

#[derive(Clone, Copy, Debug, PartialEq)]
enum Mode {
    Lazy,
    Active,
    Standby,
    DamagedStandby,
}

pub(super) async fn work(run: &Run<'_>) -> Result<()> {
    let mut guest = Actor::of(run, "bob", GUEST)?;
    let mut modes = [Mode::Active, Mode::Lazy, Mode::Standby];
    let mut replans = 0u8;
    while !run.over.load(Relaxed) {
        if run.owner_commands.has(Fault::DamageStandby) {
            share_and_revoke(&mut guest, Mode::DamagedStandby).await?;
            run.owner_commands.finish(Fault::DamageStandby);
        } else if run.owner_commands.has(Fault::Replan) {
            replanning::replan(run, replans).await;
            replans = replans.wrapping_add(1);
            run.owner_commands.finish(Fault::Replan);
        } else {
            if !run.hold_writes.load(Relaxed) {
                share_and_revoke(&mut guest, modes[0]).await?;
                modes.rotate_left(1);
            }
            sleep(REST).await;
        }
    }
    Ok(())
}

async fn share_and_revoke(guest: &mut Actor<'_>, mode: Mode) -> Result<()> {
    let (run, home) = (guest.run, Home::at(&guest.run.net.home("bob")));
    let id = home.keys()?.public();
    // Only one vault moves, so that the other keeps a long history of placements.
    let (name, _) = VAULTS[usize::from(mode != Mode::Lazy)];
    let has_standby = matches!(mode, Mode::Standby | Mode::DamagedStandby);
    let share = async |vault: &Vault| {
        vault.set_standby(has_standby).await?;
        vault.share(id, Right::Write).await?;
        Ok(vault.current().await?.placement())
    };
    let Some(placement) = run.persist(Action::Share, name, share).await else {
        return Ok(());
    };
    let mut standby = None;
    if has_standby {
        let keep = async |vault: &Vault| {
            let mut keeper = Keeper::new(vault.client().clone(), Triggers::NOW);
            let mut kept = keeper.round().await.into_iter();
            kept.try_for_each(|(other, kept)| {
                if other == name {
                    kept.map(drop)
                } else {
                    Ok(())
                }
            })?;
            Ok(vault.current().await?.standby_copy())
        };
        standby = run.persist_in_switch(Action::Keeper, name, keep).await;
    }
    let path = format!("guest/{:016x}", guest.rng.random::<u64>());
    let file = File { vault: name, path };
    guest.restart();
    files::write(guest, &file).await;
    files::read(guest, &file).await;
    if let (Mode::DamagedStandby, Some(standby)) = (mode, standby.flatten()) {
        damage(run, &standby, &mut guest.rng)?;
    }
    let revoke = async |vault: &Vault| vault.revoke(id.user, mode == Mode::Active).await;
    if (run.persist_in_switch(Action::Revoke, name, revoke).await).is_some() {
        run.history.note(format!("revoked in {name}: {mode:?}"));
        try_revoked_access(run, &home, &placement, file).await;
    }
    Ok(())
}

/// Rots or removes the standby's shards on more nodes than it can lose. The vault itself is spared.
fn damage(run: &Run<'_>, standby: &Vault, rng: &mut StdRng) -> Result<()> {
    let (history, id, rots) = (&run.history, standby.id(), rng.random_bool(0.5));
    let mut holders = Vec::from_iter(standby.placement().holders());
    holders.shuffle(rng);
    for holder in holders.into_iter().take(usize::from(PARITY) + 1) {
        let node = run.net.machine(&holder.to_string())?;
        let (files, name) = (node.shard_files_of(id), &node.name);
        let (count, harm) = (files.len(), if rots { "rotted" } else { "removed" });
        match rots {
            true => run.disks.corrupt(history, &node, &files, 1.0)?,
            false => run.disks.remove(history, &node, &files)?,
        }
        history.note(format!(
            "{harm} {count} shards of the standby {id:?} on {name}"
        ));
    }
    Ok(())
}

async fn try_revoked_access(run: &Run<'_>, home: &Home, placement: &Placement, file: File) {
    let began = run.history.now();
    let Ok(client) = Client::connect(home.clone()).await else {
        return;
    };
    let placement = client.session().latest(placement);
    let serves = async |node| {
        let (have, heads) = (vec![], vec![]);
        let ask = client
            .session()
            .ask(node, &placement, VaultOp::View { have, heads });
        matches!(timeout(PROBE, ask).await, Ok(Ok(_))).then_some(node)
    };
    let answers = join_all(placement.sources().into_iter().map(serves)).await;
    let served_by = answers.into_iter().flatten().collect();
    let event = Event {
        client: (GUEST, 0),
        file,
        began,
        ended: run.history.now(),
        deed: OperationKind::Trespass { served_by },
    };
    run.history.events().push(event);
}
