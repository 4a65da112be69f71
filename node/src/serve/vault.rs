//! Requests about one vault.

use std::{ops::Range, sync::Arc};

use bytes::Bytes;
use parking_lot::Mutex;
use shardkeep_protocol::{
    fact::Subject,
    holder::{self, Fence, RequestKind},
    id::{NodeId, RecordId, StripeId, VaultId},
    limits::{BLOCK, CALL_DEADLINE, MAX_SHARD},
    log::Record,
    net::Session,
    placement::Placement,
    signed::Signed,
    wire::{Denial, Reply, VaultOp, VaultReply, VaultStatus},
};
use tokio::sync::Semaphore;

use super::{Outgoing, audit_limits::AuditLimits, bounded};
use crate::{
    membership::{Holder, Membership},
    repair::Repair,
    signer::Signer,
    store::{Cursor, ShardName, Source, Store, VaultState},
};

/// The memory for shards that are read and not yet sent.
const OUTBOX_BYTES: usize = 48 << 20;

/// The part of the server that answers from the store.
pub(super) struct VaultServer {
    pub session: Arc<Session>,
    pub membership: Arc<Membership>,
    pub repair: Arc<Repair>,
    pub id: NodeId,
    pub store: Arc<Store>,
    pub audit_limits: Mutex<AuditLimits>,
    outbox: Arc<Semaphore>,
}

/// The placement, if a request made at `epoch` passes the fence.
pub(super) fn fenced_placement(
    session: &Session,
    membership: &Membership,
    vault: VaultId,
    epoch: u64,
    kind: RequestKind,
) -> Result<Arc<Placement>, Denial> {
    let directory = session.directory();
    let placement = directory.placement(vault).ok_or(Denial::Behind)?;
    if kind == RequestKind::Vote && !membership.has_all_facts(&directory) {
        return Err(Denial::Behind);
    }
    match holder::fence(placement.epoch, epoch, kind) {
        Fence::NodeBehind => Err(Denial::Behind),
        Fence::CallerBehind => Err(directory
            .news_of(Subject::Vault(vault))
            .map_or(Denial::Behind, |n| Denial::Moved(n.into()))),
        Fence::Open => Ok(placement),
    }
}

impl VaultServer {
    pub fn new(
        session: Arc<Session>,
        membership: Arc<Membership>,
        holder: &Holder,
        repair: Arc<Repair>,
    ) -> Self {
        Self {
            session,
            membership,
            repair,
            id: holder.id,
            store: holder.store.clone(),
            audit_limits: Mutex::default(),
            outbox: Arc::new(Semaphore::new(OUTBOX_BYTES)),
        }
    }

    pub fn placement(
        &self,
        vault: VaultId,
        epoch: u64,
        kind: RequestKind,
    ) -> Result<Arc<Placement>, Denial> {
        fenced_placement(&self.session, &self.membership, vault, epoch, kind)
    }

    pub(super) async fn answer(
        &self,
        signer: Signer,
        vault: VaultId,
        epoch: u64,
        op: VaultOp,
        body: Bytes,
    ) -> Result<(Reply, Bytes), Denial> {
        let kind = match op {
            VaultOp::GetShard { .. } | VaultOp::Audit(_) => RequestKind::ShardRead,
            _ => RequestKind::Vote,
        };
        let placement = self.placement(vault, epoch, kind)?;
        // Taken before the log is read, so that it never vouches for more than the reply holds.
        let (store, standing) = (&self.store, self.store.standing(vault));
        // A former holder answers for as long as it stores anything of the vault.
        let is_empty = |state: VaultState| state.bytes == 0 && state.records == 0;
        if !placement.sources().contains(&self.id) && is_empty(store.state(vault)) {
            return Err(Denial::NotHolder);
        }
        let visible = self.authorise(&placement, signer, &op).await?;
        let reply = match op {
            VaultOp::GetShard {
                stripe,
                slot,
                blocks,
            } => {
                let (reply, data) = self
                    .get_shard(vault, ShardName { stripe, slot }, blocks)
                    .await?;
                return Ok((Reply::Vault { standing, reply }, data));
            }
            VaultOp::PutShard { stripe, slot } => {
                let group = placement.group(stripe.group).ok_or(Denial::NotHolder)?;
                group
                    .slots_of(self.id)
                    .find(|own| *own == slot)
                    .ok_or(Denial::NotHolder)?;
                let overdraft = self.check_quota(&placement, body.len())?;
                let code = placement.code();
                let stored = store
                    .run(move |store| store.put(vault, code, stripe, slot, body.into()))
                    .await;
                stored.inspect_err(|_| self.membership.beat_soon())?;
                if let Some(size) = overdraft {
                    store.run(move |store| store.overdraw(vault, size)).await?;
                }
                VaultReply::Stored
            }
            VaultOp::Append { records } => {
                let Signer::User(user) = signer else {
                    return Err(Denial::Forbidden);
                };
                let reply = self.append(placement, records, Source::User(user)).await?;
                // A new holder may have read this log while the records were being written. The
                // receipt stands only if none can have, which the unchanged epoch shows.
                self.placement(vault, epoch, RequestKind::Vote)?;
                reply
            }
            VaultOp::Audit(op) => {
                VaultReply::Audit(self.answer_audit(&placement, signer, op).await?)
            }
            VaultOp::Room => VaultReply::Room(self.room(&placement).await?),
            VaultOp::Sizes if matches!(signer, Signer::User(_)) => return Err(Denial::Forbidden),
            VaultOp::Sizes => VaultReply::Sizes(self.sizes(&placement).await?),
            VaultOp::Holdings { stripes } => {
                bounded(&stripes)?;
                VaultReply::Holdings(
                    store
                        .run(move |store| store.holdings(vault, &stripes))
                        .await?,
                )
            }
            VaultOp::View { have, .. } if visible.is_some() => {
                let access = visible.unwrap_or_default();
                let ids: Vec<_> = access
                    .iter()
                    .filter(|id| !have.contains(id))
                    .copied()
                    .collect();
                VaultReply::View {
                    heads: vec![],
                    covers: vec![],
                    access,
                    records: store.run(move |store| store.records(vault, &ids)).await?,
                }
            }
            VaultOp::View { have, heads } => {
                bounded(&heads)?;
                store
                    .run(move |store| store.view(&placement.vault, &have, &heads))
                    .await?
            }
            VaultOp::Records { mut ids } => {
                bounded(&ids)?;
                ids.retain(|id| visible.as_ref().is_none_or(|ids| ids.contains(id)));
                VaultReply::Records(store.run(move |store| store.records(vault, &ids)).await?)
            }
            VaultOp::Ids { from, after } => {
                store
                    .run(move |store| store.ids(vault, Cursor { store: from, after }))
                    .await?
            }
            VaultOp::Reading => VaultReply::Noted,
            VaultOp::Expired => VaultReply::Expired(self.repair.is_due_for_purge(vault)),
            VaultOp::Status { heads } => {
                let status = self.status(&placement, heads).await?;
                // It can stand for a receipt, so it passes the fence again as an append does.
                self.placement(vault, epoch, RequestKind::Vote)?;
                VaultReply::Status(status)
            }
        };
        // A replaced holder may have erased the log meanwhile.
        if store.standing(vault).synced < standing.synced {
            return Err(Denial::NotHolder);
        }
        Ok((Reply::Vault { standing, reply }, Bytes::new()))
    }

    async fn get_shard(
        &self,
        vault: VaultId,
        name: ShardName,
        blocks: Range<u32>,
    ) -> Result<(VaultReply, Bytes), Denial> {
        let size = blocks.len().saturating_mul(BLOCK).min(MAX_SHARD) as u32;
        let memory = tokio::time::timeout(
            CALL_DEADLINE / 2,
            self.outbox.clone().acquire_many_owned(size),
        )
        .await;
        let _memory = memory.ok().and_then(Result::ok).ok_or(Denial::Busy)?;
        let damaged = self.store.damaged(vault);
        match self
            .store
            .run(move |store| store.get(vault, name, Some(&blocks)))
            .await
            .map_err(Denial::from)
        {
            Ok((proof, data)) => Ok((
                VaultReply::Shard(proof),
                Bytes::from_owner(Outgoing { data, _memory }),
            )),
            Err(denial) => {
                // Damage that is known already must not set off one scrub after another.
                if self.store.damaged(vault) > damaged {
                    self.repair.suspect_rot(vault);
                }
                Err(denial)
            }
        }
    }

    async fn append(
        &self,
        placement: Arc<Placement>,
        records: Vec<Signed<Record>>,
        source: Source,
    ) -> Result<VaultReply, Denial> {
        bounded(&records)?;
        let vault = placement.id();
        let outcome = self.store.run(move |store| {
            let checked = store.receive(&placement, records, source)?;
            let stripes = checked
                .last()
                .and_then(|record| record.commit())
                .iter()
                .flat_map(|c| c.claimed())
                .map(|s| s.id)
                .collect::<Vec<StripeId>>();
            Ok(VaultReply::Appended {
                holdings: store.holdings(vault, &stripes)?,
            })
        });
        let outcome = outcome.await.map_err(Denial::from);
        if matches!(outcome, Err(Denial::MissingParents)) {
            self.repair.vault(vault).compare_soon();
        }
        self.repair.repair_soon();
        outcome
    }

    async fn status(
        &self,
        placement: &Placement,
        heads: Vec<RecordId>,
    ) -> Result<VaultStatus, Denial> {
        bounded(&heads)?;
        let vault = placement.id();
        let missing = self
            .store
            .run(move |store| store.missing_records(vault, &heads))
            .await?;
        let (state, progress) = (self.store.state(vault), self.repair.vault(vault));
        if !missing.is_empty() {
            progress.compare_soon();
        }
        let (repair_read, repair_written) = progress.repair_totals();
        Ok(VaultStatus {
            current: self.store.has_looked(vault)
                && missing.is_empty()
                && state.slots == holder::slots_of(placement, self.id),
            stripes: state.stripes,
            lacking: state.lacking,
            bytes: state.bytes,
            repair_read,
            repair_written,
            repair_written_in_all: self.repair.written(),
            compared: progress.compared(),
            damaged: state.damaged,
            scrubbed: state.scrubbed,
        })
    }
}
