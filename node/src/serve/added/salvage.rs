//! Answering former holders, those who look for them, and an owner who salvages a vault.

use std::sync::Arc;

use shardkeep_protocol::{
    holder::{self, RequestKind},
    id::VaultId,
    limits::PAGE,
    placement::Placement,
    wire::{
        Denial, VaultOp,
        added::salvage::{SalvageOp, SalvageReply, Slots},
    },
};

use crate::{
    serve::{
        Server,
        vault::{VaultServer, fenced_placement},
    },
    signer::Signer,
};

pub(super) async fn answer(
    server: &Server,
    signer: Signer,
    op: SalvageOp,
) -> Result<SalvageReply, Denial> {
    let placed = |vault| {
        server
            .session
            .directory()
            .placement(vault)
            .ok_or(Denial::Behind)
    };
    match (op, signer) {
        (SalvageOp::Offer { vault, slots }, Signer::Peer(key)) => {
            let (vaults, placement) = (server.vaults()?, placed(vault)?);
            let former = server.session.directory().node_of(key);
            let former = former.filter(|id| server.session.member(*id).is_ok());
            placement
                .tenures_of(vaults.id)
                .next()
                .ok_or(Denial::NotHolder)?;
            if server
                .session
                .note_former(vault, former.ok_or(Denial::Stranger)?, slots)
            {
                vaults.repair.vault(vault).compare_soon();
                vaults.repair.repair_soon();
            }
            Ok(SalvageReply::Done)
        }
        (SalvageOp::Formers { vault }, _) => {
            server
                .vaults()?
                .authorise(&placed(vault)?, signer, &VaultOp::Reading)
                .await?;
            let (formers, directory) = (server.session.formers(vault), server.session.directory());
            let news = formers
                .iter()
                .flat_map(|(id, _)| directory.news_of_node(*id));
            let news = news.collect();
            Ok(SalvageReply::Formers { formers, news })
        }
        (SalvageOp::Kept, Signer::Peer(key))
            if server.session.directory().ttps().any(|ttp| ttp.key == key) =>
        {
            Ok(SalvageReply::Kept(kept(server.vaults()?)))
        }
        (SalvageOp::Replace { vault }, Signer::User(user))
            if placed(vault)?.vault.owner == user =>
        {
            let ttp = server.ttp()?;
            ttp.salvage(vault).await?;
            Ok(SalvageReply::Placed(
                server.session.directory().news_for_user(user, &[]),
            ))
        }
        (
            SalvageOp::Logs {
                vault,
                epoch,
                settle,
            },
            Signer::User(user),
        ) if placed(vault)?.vault.owner == user => {
            let placement = fenced_placement(
                &server.session,
                &server.membership,
                vault,
                epoch,
                RequestKind::Vote,
            )?;
            take_logs(server.vaults()?, placement, settle).await
        }
        _ => Err(Denial::Forbidden),
    }
}

fn kept(vaults: &VaultServer) -> Vec<(VaultId, Slots)> {
    let leaving = |vault| (vault, Vec::from_iter(vaults.store.state(vault).leaving));
    let held = vaults.store.vaults().into_iter().map(leaving);
    held.filter(|(_, slots)| !slots.is_empty())
        .take(PAGE)
        .collect()
}

async fn take_logs(
    vaults: &VaultServer,
    placement: Arc<Placement>,
    settle: bool,
) -> Result<SalvageReply, Denial> {
    let (vault, store) = (placement.id(), &vaults.store);
    let since = placement
        .tenures_of(vaults.id)
        .map(|(.., tenure)| tenure.since);
    let since = since.max().ok_or(Denial::NotHolder)?;
    let counted = holder::counts(&placement, vaults.id, store.standing(vault));
    vaults.repair.pull_every_log(&placement).await;
    if settle && !counted {
        // Until the TTP has given a new store its tenure, there is nothing to count for.
        let mut tenures = placement.tenures_of(vaults.id);
        if tenures.any(|(.., tenure)| tenure.store != store.id()) {
            return Err(Denial::Behind);
        }
        store
            .run(move |store| store.set_synced(vault, since))
            .await?;
        tracing::warn!(
            ?vault,
            "counting the logs in reach as whole, on its owner's word"
        );
        vaults.repair.vault(vault).compare_soon();
    }
    Ok(SalvageReply::Logs {
        counted,
        records: store.state(vault).records,
        strays: store.run(move |store| store.count_strays(vault)).await?,
    })
}
