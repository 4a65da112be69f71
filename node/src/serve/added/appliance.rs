//! Answering requests to an appliance.

use shardkeep_protocol::wire::{
    Denial,
    added::appliance::{ApplianceOp, ApplianceReply},
};

use crate::{serve::Server, signer::Signer};

pub(super) async fn answer(
    server: &Server,
    signer: Signer,
    op: ApplianceOp,
) -> Result<ApplianceReply, Denial> {
    // The same answer as from a node that is too old to know of appliances.
    let appliance = server.appliance.as_ref().ok_or_else(super::unknown)?;
    match op {
        ApplianceOp::Status => Ok(ApplianceReply::Status(appliance.status().into())),
        op if signer.is_operator(&server.session) => {
            let outcome = appliance
                .carry_out(op, &server.session, server.ttp.as_deref())
                .await;
            outcome.map_err(|why| Denial::Rejected(format!("{why:#}")))
        }
        _ => Err(Denial::Forbidden),
    }
}
