//! Answering the requests that the first release does not know.

mod appliance;
mod enrolment;
mod health;
mod names;
mod salvage;
mod space;

use shardkeep_protocol::wire::{
    Denial,
    added::{AddedOp, AddedReply},
};

use super::Server;
use crate::signer::Signer;

pub(super) async fn answer(
    server: &Server,
    signer: Signer,
    op: AddedOp,
) -> Result<AddedReply, Denial> {
    Ok(match op {
        AddedOp::Appliance(op) => {
            AddedReply::Appliance(appliance::answer(server, signer, op).await?)
        }
        AddedOp::Enrolment(op) => AddedReply::Enrolment(enrolment::answer(server, signer, op)?),
        AddedOp::Health(op) => AddedReply::Health(health::answer(server, signer, op).await?),
        AddedOp::Names(op) => AddedReply::Names(names::answer(server, signer, op).await?),
        AddedOp::Salvage(op) => AddedReply::Salvage(salvage::answer(server, signer, op).await?),
        AddedOp::Space(op) => AddedReply::Space(space::answer(server, signer, op).await?),
        _ => return Err(unknown()),
    })
}

fn unknown() -> Denial {
    Denial::malformed("this node does not know that request")
}
