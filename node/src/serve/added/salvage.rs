//! Answering former holders, those who look for them, and an owner who salvages a vault.

use std::sync::Arc;

use shardkeep_protocol::{
    custody::{self, Matter},
    id::VaultId,
    limits::PAGE,
    placement::Placement,
    wire::{
        Denial, VaultOp,
        added::salvage::{SalvageOp, SalvageReply, Slots},
    },
};

use crate::{
    node::{Holder, Node},
    repair,
    serve::{Server, Signer, authority::authorise},
};

pub(super) async fn answer(
    server: &Server,
    signer: Signer,
    op: SalvageOp,
) -> Result<SalvageReply, Denial> {
    let node = &server.node;
    let placed = |vault| {
        node.session
            .directory()
            .placement(vault)
            .ok_or(Denial::Behind)
    };
    match (op, signer) {
        (SalvageOp::Offer { vault, slots }, Signer::Peer(key)) => {
            let (holder, placement) = (server.holder()?, placed(vault)?);
            let former = node.session.directory().node_of(key);
            let former = former.filter(|id| node.session.member(*id).is_ok());
            placement
                .tenures_of(holder.id)
                .next()
                .ok_or(Denial::NotHolder)?;
            if node
                .session
                .note_former(vault, former.ok_or(Denial::Stranger)?, slots)
            {
                holder.holdings.of(vault).compare_soon();
                holder.holdings.repair_soon();
            }
            Ok(SalvageReply::Done)
        }
        (SalvageOp::Formers { vault }, _) => {
            authorise(
                node,
                server.holder()?,
                &placed(vault)?,
                signer,
                &VaultOp::Reading,
            )
            .await?;
            let (formers, directory) = (node.session.formers(vault), node.session.directory());
            let news = formers
                .iter()
                .flat_map(|(id, _)| directory.news_of_node(*id));
            let news = news.collect();
            Ok(SalvageReply::Formers { formers, news })
        }
        (SalvageOp::Kept, Signer::Peer(key))
            if node.session.directory().ttps().any(|ttp| ttp.key == key) =>
        {
            Ok(SalvageReply::Kept(kept(server.holder()?)))
        }
        (SalvageOp::Replace { vault }, Signer::User(user))
            if placed(vault)?.vault.owner == user =>
        {
            let ttp = node.ttp.as_ref().ok_or(Denial::NotTtp)?;
            ttp.salvage(node, vault).await?;
            Ok(SalvageReply::Placed(
                node.session.directory().briefing(user, &[]),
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
            let placement = server.placement(vault, epoch, Matter::Vote)?;
            take_logs(node, server.holder()?, placement, settle).await
        }
        _ => Err(Denial::Forbidden),
    }
}

fn kept(holder: &Holder) -> Vec<(VaultId, Slots)> {
    let leaving = |vault| (vault, Vec::from_iter(holder.store.state(vault).leaving));
    let vaults = holder.store.vaults().into_iter().map(leaving);
    vaults
        .filter(|(_, slots)| !slots.is_empty())
        .take(PAGE)
        .collect()
}

async fn take_logs(
    node: &Arc<Node>,
    holder: &Arc<Holder>,
    placement: Arc<Placement>,
    settle: bool,
) -> Result<SalvageReply, Denial> {
    let (vault, store) = (placement.id(), &holder.store);
    let since = placement
        .tenures_of(holder.id)
        .map(|(.., tenure)| tenure.since);
    let since = since.max().ok_or(Denial::NotHolder)?;
    let counted = custody::counts(&placement, holder.id, store.standing(vault));
    repair::pull_every_log(node, holder, &placement).await;
    if settle && !counted {
        // Until the TTP has given a new store its tenure, there is nothing to count for.
        let mut tenures = placement.tenures_of(holder.id);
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
        holder.holdings.of(vault).compare_soon();
    }
    Ok(SalvageReply::Logs {
        counted,
        records: store.state(vault).records,
        strays: store.run(move |store| store.count_strays(vault)).await?,
    })
}
