//! Answering requests about the profiles that admit the members.

use shardkeep_protocol::wire::{
    Denial,
    added::enrolment::{EnrolmentOp, EnrolmentReply},
};

use crate::{serve::Server, signer::Signer};

pub(super) fn answer(
    server: &Server,
    signer: Signer,
    op: EnrolmentOp,
) -> Result<EnrolmentReply, Denial> {
    let ttp = server.ttp()?;

    match op {
        EnrolmentOp::Matches if signer.is_operator(&server.session) => ttp.matches(),
        _ => Err(Denial::Forbidden),
    }
}
