//! Requests about one vault.

use std::{ops::Range, sync::Arc};

use bytes::Bytes;
use shardkeep_protocol::{
    custody::{self, Fence, Matter},
    fact::Subject,
    id::{RecordId, StripeId, VaultId},
    limits::{BLOCK, CALL_DEADLINE, MAX_SHARD},
    log::Record,
    placement::Placement,
    signed::Signed,
    wire::{Denial, Reply, VaultOp, VaultReply, VaultStatus},
};

use super::{Outgoing, Server, Signer, authority::authorise, bounded, room};
use crate::{
    node::Holder,
    repair,
    store::{Cursor, ShardName, Source, VaultState},
};

impl Server {
    /// The placement, if a request made at `epoch` passes the fence.
    pub(super) fn placement(
        &self,
        vault: VaultId,
        epoch: u64,
        matter: Matter,
    ) -> Result<Arc<Placement>, Denial> {
        let directory = self.node.session.directory();
        let placement = directory.placement(vault).ok_or(Denial::Behind)?;
        if matter == Matter::Vote && !self.node.membership.has_all_facts(&directory) {
            return Err(Denial::Behind);
        }
        match custody::fence(placement.epoch, epoch, matter) {
            Fence::NodeBehind => Err(Denial::Behind),
            Fence::CallerBehind => Err(directory
                .news_of(Subject::Vault(vault))
                .map_or(Denial::Behind, |n| Denial::Moved(n.into()))),
            Fence::Open => Ok(placement),
        }
    }

    pub(super) async fn answer_vault(
        &self,
        signer: Signer,
        vault: VaultId,
        epoch: u64,
        op: VaultOp,
        body: Bytes,
    ) -> Result<(Reply, Bytes), Denial> {
        let node = &self.node;
        let holder = self.holder()?;
        let matter = match op {
            VaultOp::GetShard { .. } | VaultOp::Audit(_) => Matter::ShardRead,
            _ => Matter::Vote,
        };
        let placement = self.placement(vault, epoch, matter)?;
        // Taken before the log is read, so that it never vouches for more than the reply holds.
        let (store, standing) = (&holder.store, holder.store.standing(vault));
        // A former holder answers for as long as it stores anything of the vault.
        let is_empty = |state: VaultState| state.bytes == 0 && state.records == 0;
        if !placement.sources().contains(&holder.id) && is_empty(store.state(vault)) {
            return Err(Denial::NotHolder);
        }
        let visible = authorise(node, holder, &placement, signer, &op).await?;
        let reply = match op {
            VaultOp::GetShard {
                stripe,
                slot,
                blocks,
            } => {
                let (reply, data) = self
                    .get_shard(holder, vault, ShardName { stripe, slot }, blocks)
                    .await?;
                return Ok((Reply::Vault { standing, reply }, data));
            }
            VaultOp::PutShard { stripe, slot } => {
                let group = placement.group(stripe.group).ok_or(Denial::NotHolder)?;
                group
                    .slots_of(holder.id)
                    .find(|own| *own == slot)
                    .ok_or(Denial::NotHolder)?;
                let overdraft = room::check_quota(node, holder, &placement, body.len())?;
                let code = placement.code();
                let stored = store
                    .run(move |store| store.put(vault, code, stripe, slot, body.into()))
                    .await;
                stored.inspect_err(|_| node.membership.beat.notify_one())?;
                if let Some(size) = overdraft {
                    store.run(move |store| store.overdraw(vault, size)).await?;
                }
                VaultReply::Stored
            }
            VaultOp::Append { records } => {
                let Signer::User(user) = signer else {
                    return Err(Denial::Forbidden);
                };
                let reply = append(holder, placement, records, Source::User(user)).await?;
                // A new holder may have read this log while the records were being written. The
                // receipt stands only if none can have, which the unchanged epoch shows.
                self.placement(vault, epoch, Matter::Vote)?;
                reply
            }
            VaultOp::Audit(op) => {
                VaultReply::Audit(self.answer_audit(holder, &placement, signer, op).await?)
            }
            VaultOp::Room => VaultReply::Room(room::room(node, holder, &placement).await?),
            VaultOp::Sizes if matches!(signer, Signer::User(_)) => return Err(Denial::Forbidden),
            VaultOp::Sizes => VaultReply::Sizes(room::sizes(holder, &placement).await?),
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
            VaultOp::Expired => VaultReply::Expired(repair::has_expired(node, holder, vault)),
            VaultOp::Status { heads } => {
                let status = status(holder, &placement, heads).await?;
                // It can stand for a receipt, so it passes the fence again as an append does.
                self.placement(vault, epoch, Matter::Vote)?;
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
        holder: &Holder,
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
        let damaged = holder.store.damaged(vault);
        match holder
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
                if holder.store.damaged(vault) > damaged {
                    holder.holdings.suspect_rot(vault);
                }
                Err(denial)
            }
        }
    }
}

async fn append(
    holder: &Holder,
    placement: Arc<Placement>,
    records: Vec<Signed<Record>>,
    source: Source,
) -> Result<VaultReply, Denial> {
    bounded(&records)?;
    let vault = placement.id();
    let outcome = holder.store.run(move |store| {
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
        holder.holdings.of(vault).compare_soon();
    }
    holder.holdings.repair_soon();
    outcome
}

async fn status(
    holder: &Holder,
    placement: &Placement,
    heads: Vec<RecordId>,
) -> Result<VaultStatus, Denial> {
    bounded(&heads)?;
    let vault = placement.id();
    let missing = holder
        .store
        .run(move |store| store.missing_records(vault, &heads))
        .await?;
    let (state, holding) = (holder.store.state(vault), holder.holdings.of(vault));
    if !missing.is_empty() {
        holding.compare_soon();
    }
    let (repair_read, repair_written) = holding.repair_totals();
    Ok(VaultStatus {
        current: holder.store.has_looked(vault)
            && missing.is_empty()
            && state.slots == custody::slots_of(placement, holder.id),
        stripes: state.stripes,
        lacking: state.lacking,
        bytes: state.bytes,
        repair_read,
        repair_written,
        repair_written_in_all: holder.holdings.written(),
        compared: holding.compared(),
        damaged: state.damaged,
        scrubbed: state.scrubbed,
    })
}
