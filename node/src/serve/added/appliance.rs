//! Answering requests to an appliance.

use shardkeep_protocol::wire::{
    Denial,
    added::appliance::{ApplianceOp, ApplianceReply},
};

use crate::serve::{Server, Signer};

pub(super) async fn answer(
    server: &Server,
    signer: Signer,
    op: ApplianceOp,
) -> Result<ApplianceReply, Denial> {
    let node = &server.node;
    // The same answer as from a node that is too old to know of appliances.
    let appliance = node.appliance.as_ref().ok_or_else(super::unknown)?;
    match (op, signer) {
        (ApplianceOp::Status, _) => Ok(ApplianceReply::Status(appliance.status().into())),
        (op, Signer::User(user)) if node.is_operator(user) => {
            let outcome = appliance.obey(node, op).await;
            outcome.map_err(|why| Denial::Rejected(format!("{why:#}")))
        }
        _ => Err(Denial::Forbidden),
    }
}
