//! Pruning as hard as it goes, so that any mistake in it shows as a lost or stale file.

use shardkeep::{Vault, prune::Retention};

use super::{causes::Action, files, history::OperationKind, workload::Actor};

pub async fn prune(actor: &mut Actor<'_>) {
    let run = actor.run;
    let Ok(_pruning) = run.pruning.try_read() else {
        return;
    };
    // Only its vault matters.
    let file = files::contested(actor);
    let rule = Retention {
        last: Some(1),
        ..Retention::default()
    };
    let prune = async |vault: &Vault| Ok(vault.prune(&rule, false).await?.stripes);
    let began = run.history.now();
    actor
        .attempt(Action::Prune, &file, prune, OperationKind::Prune)
        .await;
    let during = began..run.history.now();
    run.history.timeline().prunes.push((file.vault, during));
}
