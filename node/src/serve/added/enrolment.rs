//! Answering requests about the profiles that admit the members.

use shardkeep_protocol::wire::{
    Denial,
    added::enrolment::{EnrolmentOp, EnrolmentReply},
};

use crate::serve::{Server, Signer};

pub(super) fn answer(
    server: &Server,
    signer: Signer,
    op: EnrolmentOp,
) -> Result<EnrolmentReply, Denial> {
    let node = &server.node;
    let ttp = node.ttp.as_ref().ok_or(Denial::NotTtp)?;
    let is_operator = |user| {
        let directory = node.session.directory();
        directory.network().charter.operators.contains(&user)
    };
    match (signer, op) {
        (Signer::User(user), EnrolmentOp::Matches) if is_operator(user) => ttp.matches(),
        _ => Err(Denial::Forbidden),
    }
}
