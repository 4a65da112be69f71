//! Answering an auditor's requests about many vaults in one message.

use std::time::Duration;

use bytes::Bytes;
use shardkeep_protocol::{
    codec,
    id::VaultId,
    limits::BATCH,
    log::Right,
    wire::{Denial, Reply, VaultOp},
};
use tokio::time::Instant;

use super::{Server, authority::right_for};
use crate::signer::Signer;

/// A batch is cut short after this much, so that one more answer still fits in the frame.
const BATCH_BYTES: usize = 3 << 19;
/// And after this long, so that the caller does not take the node for frozen.
const BATCH_TIME: Duration = Duration::from_secs(3);

impl Server {
    /// Answers the first of `requests`, at least one, each under its own vault's access list.
    pub(super) async fn answer_batch(
        &self,
        signer: Signer,
        requests: Vec<(VaultId, u64, VaultOp)>,
    ) -> Result<Reply, Denial> {
        let is_audit = |(.., op): &(_, _, VaultOp)| right_for(op) == Right::Audit;
        if requests.len() > BATCH || !requests.iter().all(is_audit) {
            let why = format!("a batch holds up to {BATCH} requests that an auditor may make");
            return Err(Denial::malformed(why));
        }
        let (end, mut size, mut replies) = (Instant::now() + BATCH_TIME, 0, Vec::new());
        for (vault, epoch, op) in requests {
            let answer = async {
                self.vaults()?
                    .answer(signer, vault, epoch, op, Bytes::new())
                    .await
            };
            let reply = answer.await.map(|(reply, _)| reply);
            size += codec::encode(&reply).len();
            replies.push(reply);
            if size > BATCH_BYTES || Instant::now() > end {
                break;
            }
        }
        Ok(Reply::Batch(replies))
    }
}
