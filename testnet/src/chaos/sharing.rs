//! Sharing and revoking, over and over. Bob is let in, writes and reads like any other client, and
//! is revoked in one of the three ways. Then he asks every node that he knew, and none may serve him.

use std::{sync::atomic::Ordering::Relaxed, time::Duration};

use anyhow::Result;
use futures::future::join_all;
use rand::RngExt;
use shardkeep::{
    Client, Home, Vault,
    twin::{Keeper, Triggers},
};
use shardkeep_protocol::{log::Right, placement::Placement, wire::VaultOp};
use tokio::time::{sleep, timeout};

use super::{
    CLIENTS, Run, VAULTS, files,
    history::{Deed, Event, File},
    workload::Actor,
};

const GUEST: u64 = CLIENTS + 1;
const REST: Duration = Duration::from_millis(500);
const PROBE: Duration = Duration::from_secs(4);

#[derive(Clone, Copy, Debug, PartialEq)]
enum Mode {
    Lazy,
    Active,
    Standby,
}

pub(super) async fn work(run: &Run<'_>) -> Result<()> {
    let (mut guest, home) = (
        Actor::of(run, "bob", GUEST)?,
        Home::at(&run.net.home("bob")),
    );
    let id = home.keys()?.public();
    for mode in [Mode::Active, Mode::Lazy, Mode::Standby]
        .into_iter()
        .cycle()
    {
        // Only one vault moves, so that the other keeps a long history of placements.
        let (name, ..) = VAULTS[usize::from(mode != Mode::Lazy)];
        let share = async |vault: &Vault| {
            vault.set_standby(mode == Mode::Standby).await?;
            vault.share(id, Right::Write).await?;
            Ok(vault.current().await?.placement())
        };
        let Some(placement) = persist(run, name, share).await else {
            break;
        };
        if let (Mode::Standby, Ok(owner)) = (mode, run.owner().await) {
            Keeper::new(owner, Triggers::NOW).round().await;
        }
        let path = format!("guest/{:016x}", guest.rng.random::<u64>());
        let file = File { vault: name, path };
        guest.restart();
        files::write(&mut guest, &file).await;
        files::read(&mut guest, &file).await;
        let revoke = async |vault: &Vault| vault.revoke(id.user, mode == Mode::Active).await;
        if persist(run, name, revoke).await.is_none() {
            break;
        }
        run.history.note(format!("revoked in {name}: {mode:?}"));
        trespass(run, &home, &placement, file).await;
        sleep(REST).await;
    }
    Ok(())
}

/// Runs the owner's command again until it succeeds, as a user would, or until the run is over.
async fn persist<T>(
    run: &Run<'_>,
    name: &str,
    command: impl AsyncFn(&Vault) -> shardkeep::Result<T>,
) -> Option<T> {
    let mut has_begun = false;
    while !run.over.load(Relaxed) {
        if has_begun || !run.hold_writes.load(Relaxed) {
            has_begun = true;
            let attempt =
                async { anyhow::Ok(command(&run.owner().await?.open(name).await?).await?) };
            match attempt.await {
                Ok(value) => return Some(value),
                Err(error) => run.history.note(format!("the owner tries again: {error}")),
            }
        }
        sleep(REST).await;
    }
    None
}

async fn trespass(run: &Run<'_>, home: &Home, placement: &Placement, file: File) {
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
        deed: Deed::Trespass { served_by },
    };
    run.history.events().push(event);
}
