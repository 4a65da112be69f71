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

use crate::{serve::Server, signer::Signer};

pub(super) async fn answer(
    server: &Server,
    signer: Signer,
    op: HealthOp,
) -> Result<HealthReply, Denial> {
    match op {
        HealthOp::Checkup => Ok(HealthReply::Checkup {
            clock: Timestamp::now(),
            serves: server.membership.is_admitted() && server.membership.has_store(),
            fault: server.health.check().err(),
            ttp_fault: server.ttp.as_ref().and_then(|ttp| ttp.fault()),
        }),
        HealthOp::Lacking { vault } => lacking(server, signer, vault).await,
        HealthOp::Vaults => {
            let ttp = server.ttp()?;
            match signer.is_operator(&server.session) {
                true => ttp.examine_vaults().await,
                false => Err(Denial::Forbidden),
            }
        }
        _ => Err(super::unknown()),
    }
}

async fn lacking(server: &Server, signer: Signer, vault: VaultId) -> Result<HealthReply, Denial> {
    let vaults = server.vaults()?;
    let placement = server.session.directory().placement(vault);
    let placement = placement.ok_or(Denial::Behind)?;
    if !placement.holders().contains(&vaults.id) {
        return Err(Denial::NotHolder);
    }
    // It tells no more than asking for the holdings would.
    let holdings = VaultOp::Holdings { stripes: vec![] };
    vaults.authorise(&placement, signer, &holdings).await?;
    let lacks = vaults.store.run(move |store| store.lacking(vault, None));
    let stripes = lacks.await?.into_iter().map(|lack| lack.stripe.id());
    Ok(HealthReply::Lacking(stripes.take(SAMPLE).collect()))
}
