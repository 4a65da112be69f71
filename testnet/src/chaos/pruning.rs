//! Pruning as hard as it goes, so that any mistake in it shows as a lost or stale file.

use shardkeep::{Vault, catalogue::Retention};

use super::{files, history::Deed, workload::Actor};

pub async fn prune(actor: &mut Actor<'_>) {
    // Only its vault matters.
    let file = files::contested(actor);
    let rule = Retention {
        last: Some(1),
        ..Retention::default()
    };
    let prune = async |vault: &Vault| Ok(vault.prune(&rule, false).await?.stripes);
    actor.attempt(&file, prune, Deed::Prune).await;
}
