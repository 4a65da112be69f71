//! Answering requests about space.

use shardkeep_protocol::wire::{
    Denial,
    added::space::{SpaceOp, SpaceReply},
};

use crate::serve::{Server, Signer};

pub(super) async fn answer(_: &Server, _: Signer, _: SpaceOp) -> Result<SpaceReply, Denial> {
    Err(super::unknown())
}
