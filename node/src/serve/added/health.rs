//! Answering requests about health.

use shardkeep_protocol::wire::{
    Denial,
    added::health::{HealthOp, HealthReply},
};

use crate::serve::{Server, Signer};

pub(super) async fn answer(_: &Server, _: Signer, _: HealthOp) -> Result<HealthReply, Denial> {
    Err(super::unknown())
}
