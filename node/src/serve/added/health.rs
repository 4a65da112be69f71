//! Answering requests about health.

use shardkeep_protocol::{
    id::VaultId,
    net::diagnosis::SAMPLE,
    time::Timestamp,
    wire::{
        Denial, VaultOp,
        added::health::{HealthOp, HealthReply},
    },
};

use crate::{
    monitor::health,
    serve::{Server, Signer, authority::authorise},
};

pub(super) async fn answer(
    server: &Server,
    signer: Signer,
    op: HealthOp,
) -> Result<HealthReply, Denial> {
    let node = &server.node;
    match op {
        HealthOp::Checkup => Ok(HealthReply::Checkup {
            clock: Timestamp::now(),
            serves: node.membership.is_admitted()
                && (node.holder.get()).is_some_and(|holder| holder.store.absence().is_none()),
            fault: health::check(Some(node)).err(),
            ttp_fault: node.ttp.as_ref().and_then(|ttp| ttp.fault()),
        }),
        HealthOp::Lacking { vault } => lacking(server, signer, vault).await,
        HealthOp::Vaults => {
            let ttp = node.ttp.as_ref().ok_or(Denial::NotTtp)?;
            match signer {
                Signer::User(user) if node.is_operator(user) => ttp.examine_vaults(node).await,
                _ => Err(Denial::Forbidden),
            }
        }
        _ => Err(super::unknown()),
    }
}

async fn lacking(server: &Server, signer: Signer, vault: VaultId) -> Result<HealthReply, Denial> {
    let node = &server.node;
    let holder = server.holder()?;
    let placement = node.session.directory().placement(vault);
    let placement = placement.ok_or(Denial::Behind)?;
    if !placement.holders().contains(&holder.id) {
        return Err(Denial::NotHolder);
    }
    // It tells no more than asking for the holdings would.
    let holdings = VaultOp::Holdings { stripes: vec![] };
    authorise(node, holder, &placement, signer, &holdings).await?;
    let lacks = holder.store.run(move |store| store.lacking(vault, None));
    let stripes = lacks.await?.into_iter().map(|lack| lack.stripe.id());
    Ok(HealthReply::Lacking(stripes.take(SAMPLE).collect()))
}
