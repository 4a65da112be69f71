//! Answering requests about salvage.

use shardkeep_protocol::wire::{
    Denial,
    added::salvage::{SalvageOp, SalvageReply},
};

use crate::serve::{Server, Signer};

pub(super) async fn answer(_: &Server, _: Signer, _: SalvageOp) -> Result<SalvageReply, Denial> {
    Err(super::unknown())
}
