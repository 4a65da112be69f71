//! Answering requests about names.

use shardkeep_protocol::wire::{
    Denial,
    added::names::{NamesOp, NamesReply},
};

use crate::serve::{Server, Signer};

pub(super) async fn answer(_: &Server, _: Signer, _: NamesOp) -> Result<NamesReply, Denial> {
    Err(super::unknown())
}
