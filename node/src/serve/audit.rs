//! Answering audits, from the disk every time. Damage that an audit comes upon starts its repair.

use std::{sync::Arc, time::Duration};

use bytes::Bytes;
use shardkeep_protocol::{
    audit::{
        AuditOp, AuditReply, Proof, SAMPLES, Spot,
        proof::Coin,
        token::{self, Cell},
    },
    codec,
    id::VaultId,
    limits::{BATCH, BLOCK},
    log::Right,
    placement::Placement,
    stripe::{Excerpt, Leaves},
    wire::{Denial, Reply, VaultOp},
};
use tokio::time::Instant;

use super::{Server, Signer, authority::right_for, ration::Account};
use crate::{
    node::Holder,
    store::{ShardName, StoreError},
};

/// A batch is cut short after this much, so that one more answer still fits in the frame.
const BATCH_BYTES: usize = 3 << 19;
/// And after this long, so that the caller does not take the node for frozen.
const BATCH_TIME: Duration = Duration::from_secs(3);
/// The least that a sum is charged, in samples. It can be made to show one cell of any choice.
const SUM_COST: usize = 64;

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
            let answer = self.answer_vault(signer, vault, epoch, op, Bytes::new());
            let reply = answer.await.map(|(reply, _)| reply);
            size += codec::encode(&reply).len();
            replies.push(reply);
            if size > BATCH_BYTES || Instant::now() > end {
                break;
            }
        }
        Ok(Reply::Batch(replies))
    }

    pub(super) async fn answer_audit(
        &self,
        holder: &Holder,
        placement: &Arc<Placement>,
        signer: Signer,
        op: AuditOp,
    ) -> Result<AuditReply, Denial> {
        let (vault, now) = (placement.id(), std::time::Instant::now());
        let (auditor, is_rationed) = match signer {
            Signer::User(user) if user == placement.vault.owner => (*user.as_bytes(), false),
            Signer::User(user) => {
                let access = holder.store.known_access(vault);
                let reads = access.is_some_and(|list| list.allows(user, Right::Read));
                (*user.as_bytes(), !reads)
            }
            Signer::Peer(key) if self.node.session.directory().ttps().any(|t| t.key == key) => {
                (*key.as_bytes(), false)
            }
            Signer::Peer(_) => return Err(Denial::Forbidden),
        };
        let account = Account { vault, auditor };
        let slots = placement.tenures_of(holder.id).count();
        let charge = |samples: usize| match samples {
            0..=SAMPLES if is_rationed => self.rations.lock().charge(account, samples, slots, now),
            0..=SAMPLES => Ok(()),
            _ => Err(Denial::malformed(format!("it has over {SAMPLES} samples"))),
        };
        match op {
            AuditOp::Pledge => (self.rations.lock().pledge(account, now)).map(AuditReply::Pledge),
            AuditOp::Prove {
                pledge,
                seed,
                spots,
            } => {
                let salt = self.rations.lock().redeem(account, pledge)?;
                charge(spots.len())?;
                let coin = Coin::toss(seed, salt);
                let excerpts = read(holder, vault, spots, move |spot, leaves, block| {
                    Excerpt::cut(leaves, block, coin.excerpt(spot, block.len()))
                });
                let excerpts = excerpts.await?;
                Ok(AuditReply::Proof(Proof { salt, excerpts }))
            }
            AuditOp::Sum { point, spots } => {
                charge(spots.len().max(SUM_COST))?;
                let cells = read(holder, vault, spots, |spot, _, block| {
                    Cell::at(block, spot.at as usize % BLOCK)
                });
                Ok(AuditReply::Sum(token::sum(point, cells.await?)))
            }
        }
    }
}

/// What `take` makes of the block at each of `spots`. It reads on past a damaged block, so that the
/// store marks every damaged shard in the sample for repair.
async fn read<T: Send + 'static>(
    holder: &Holder,
    vault: VaultId,
    spots: Vec<Spot>,
    take: impl Fn(&Spot, &Leaves, &[u8]) -> Option<T> + Send + 'static,
) -> Result<Vec<T>, Denial> {
    let damaged = holder.store.damaged(vault);
    let outcome = holder.store.run(move |store| {
        let (mut taken, mut fault) = (Vec::new(), None);
        for spot in &spots {
            let (stripe, slot) = (spot.stripe, spot.slot);
            let blocks = spot.block()..spot.block() + 1;
            match store.get(vault, ShardName { stripe, slot }, Some(&blocks)) {
                Ok((proof, block)) => taken.push(
                    take(spot, &proof.leaves, &block)
                        .ok_or_else(|| Denial::malformed("a sample lies outside its shard"))?,
                ),
                Err(StoreError::Denied(Denial::Damaged)) => fault = Some(Denial::Damaged),
                Err(StoreError::Denied(Denial::Lacking)) => fault = fault.or(Some(Denial::Lacking)),
                Err(error) => return Err(error),
            }
        }
        fault.map_or(Ok(taken), |denial| Err(denial.into()))
    });
    let outcome = outcome.await.map_err(Denial::from);
    if holder.store.damaged(vault) > damaged {
        holder.holdings.suspect_rot(vault);
    }
    outcome
}
