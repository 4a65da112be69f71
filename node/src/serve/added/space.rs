//! Answering a prune's requests.

use shardkeep_protocol::{
    holder::RequestKind,
    id::VaultId,
    time::Timestamp,
    wire::{
        Denial, VaultOp,
        added::space::{OwnerOp, SpaceOp, SpaceReply},
    },
};

use crate::{
    serve::{Server, bounded},
    signer::Signer,
};

pub(super) async fn answer(
    server: &Server,
    signer: Signer,
    op: SpaceOp,
) -> Result<SpaceReply, Denial> {
    match op {
        SpaceOp::Clock => Ok(SpaceReply::Clock(Timestamp::now())),
        SpaceOp::LateWrites { vault, epoch } => {
            let vaults = server.vaults()?;
            let placement = vaults.placement(vault, epoch, RequestKind::Vote)?;
            let audit = VaultOp::Holdings { stripes: vec![] };
            vaults.authorise(&placement, signer, &audit).await?;
            let commits = vaults.store.run(move |store| store.late_writes(vault));
            Ok(SpaceReply::LateWrites(commits.await?))
        }
        SpaceOp::Vault { vault, epoch, op } => answer_owner(server, signer, vault, epoch, op).await,
        _ => Err(super::unknown()),
    }
}

async fn answer_owner(
    server: &Server,
    signer: Signer,
    vault: VaultId,
    epoch: u64,
    op: OwnerOp,
) -> Result<SpaceReply, Denial> {
    let vaults = server.vaults()?;
    let (store, placement) = (
        &vaults.store,
        vaults.placement(vault, epoch, RequestKind::Vote)?,
    );
    if !matches!(signer, Signer::User(user) if user == placement.vault.owner) {
        return Err(Denial::Forbidden);
    }
    if !placement.holders().contains(&vaults.id) {
        return Err(Denial::NotHolder);
    }
    Ok(match op {
        OwnerOp::Received { commits } => {
            bounded(&commits)?;
            let times = store.run(move |store| store.received(vault, &commits));
            SpaceReply::Received(times.await?)
        }
        OwnerOp::Strays { after } => {
            let page = store.run(move |store| store.strays(vault, after)).await?;
            let (strays, next) = (page.strays, page.next);
            SpaceReply::Strays { strays, next }
        }
        OwnerOp::Abandon {
            stripes,
            from_trash,
        } => {
            bounded(&stripes)?;
            // As before any erasure, it first looks for commits that it has missed.
            vaults.repair.ensure_lease(&placement, true).await?;
            let standing = store.standing(vault);
            let needed = store.run(move |store| store.abandon(vault, &stripes, from_trash));
            let needed = needed.await?;
            SpaceReply::Abandoned { standing, needed }
        }
        OwnerOp::Erase { stripes } => {
            bounded(&stripes)?;
            let erased = store.run(move |store| store.erase_abandoned(vault, &stripes));
            let stripes = erased.await?;
            tracing::info!(
                ?vault,
                stripes,
                "erased abandoned uploads, as the owner ordered"
            );
            // The swarm should hear that there is room again.
            vaults.membership.beat_soon();
            SpaceReply::Erased
        }
        _ => return Err(super::unknown()),
    })
}
