//! Answering audits, from the disk every time. Damage that an audit comes upon starts its repair.

use std::sync::Arc;

use shardkeep_protocol::{
    audit::{
        AuditOp, AuditReply, Proof, SAMPLES, Spot,
        proof::Coin,
        token::{self, Cell},
    },
    id::VaultId,
    limits::BLOCK,
    log::Right,
    placement::Placement,
    stripe::{Excerpt, Leaves},
    wire::Denial,
};

use super::{audit_limits::Account, vault::VaultServer};
use crate::{
    signer::Signer,
    store::{ShardName, StoreError},
};

/// The least that a sum is charged, in samples. It can be made to show one cell of any choice.
const SUM_COST: usize = 64;

impl VaultServer {
    pub(super) async fn answer_audit(
        &self,
        placement: &Arc<Placement>,
        signer: Signer,
        op: AuditOp,
    ) -> Result<AuditReply, Denial> {
        let (vault, now) = (placement.id(), std::time::Instant::now());
        let (auditor, is_limited) = match signer {
            Signer::User(user) if user == placement.vault.owner => (*user.as_bytes(), false),
            Signer::User(user) => {
                let access = self.store.known_access(vault);
                let reads = access.is_some_and(|list| list.allows(user, Right::Read));
                (*user.as_bytes(), !reads)
            }
            Signer::Peer(key) if self.session.directory().ttps().any(|t| t.key == key) => {
                (*key.as_bytes(), false)
            }
            Signer::Peer(_) => return Err(Denial::Forbidden),
        };
        let account = Account { vault, auditor };
        let slots = placement.tenures_of(self.id).count();
        let charge = |samples: usize| match samples {
            0..=SAMPLES if is_limited => self
                .audit_limits
                .lock()
                .charge(account, samples, slots, now),
            0..=SAMPLES => Ok(()),
            _ => Err(Denial::malformed(format!("it has over {SAMPLES} samples"))),
        };
        match op {
            AuditOp::Pledge => {
                (self.audit_limits.lock().pledge(account, now)).map(AuditReply::Pledge)
            }
            AuditOp::Prove {
                pledge,
                seed,
                spots,
            } => {
                let salt = self.audit_limits.lock().redeem(account, pledge)?;
                charge(spots.len())?;
                let coin = Coin::toss(seed, salt);
                let excerpts = self.read(vault, spots, move |spot, leaves, block| {
                    Excerpt::cut(leaves, block, coin.excerpt(spot, block.len()))
                });
                let excerpts = excerpts.await?;
                Ok(AuditReply::Proof(Proof { salt, excerpts }))
            }
            AuditOp::Sum { point, spots } => {
                charge(spots.len().max(SUM_COST))?;
                let cells = self.read(vault, spots, |spot, _, block| {
                    Cell::at(block, spot.at as usize % BLOCK)
                });
                Ok(AuditReply::Sum(token::sum(point, cells.await?)))
            }
        }
    }

    /// What `take` makes of the block at each of `spots`. It reads on past a damaged block, so that the
    /// store marks every damaged shard in the sample for repair.
    async fn read<T: Send + 'static>(
        &self,
        vault: VaultId,
        spots: Vec<Spot>,
        take: impl Fn(&Spot, &Leaves, &[u8]) -> Option<T> + Send + 'static,
    ) -> Result<Vec<T>, Denial> {
        let damaged = self.store.damaged(vault);
        let outcome = self.store.run(move |store| {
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
                    Err(StoreError::Denied(Denial::Lacking)) => {
                        fault = fault.or(Some(Denial::Lacking))
                    }
                    Err(error) => return Err(error),
                }
            }
            fault.map_or(Ok(taken), |denial| Err(denial.into()))
        });
        let outcome = outcome.await.map_err(Denial::from);
        if self.store.damaged(vault) > damaged {
            self.repair.suspect_rot(vault);
        }
        outcome
    }
}
