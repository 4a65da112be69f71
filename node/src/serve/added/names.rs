//! Answering requests about names and invitations.

use shardkeep_protocol::wire::{
    Denial,
    added::names::{NamesOp, NamesReply},
};

use crate::{serve::Server, signer::Signer};

pub(super) async fn answer(_: &Server, _: Signer, op: NamesOp) -> Result<NamesReply, Denial> {
    match op {
        NamesOp::KnowsExtraInvitations => Ok(NamesReply::Yes),
        _ => Err(super::unknown()),
    }
}
