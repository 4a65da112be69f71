//! Finding out what a vault's nodes must hold.
//!
//! The stripes come from records that writers signed. Every holder of the log is asked, so one
//! honest node is enough to bring out a record that the others hide, and a record that the auditor
//! has seen before, or that another names as its parent, cannot be hidden even by all of them.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
    time::Duration,
};

use futures::future::join_all;

use super::{
    Auditor,
    outline::{Found, Outlines},
};
use crate::{
    audit::proof::Stripes,
    id::{NodeId, RecordId, StoreId},
    limits::PAGE,
    log::Ledger,
    net::{CallError, NetError},
    placement::Placement,
    quorum::{self, Standing},
    stripe::StripeRef,
    wire::{VaultOp, VaultReply},
};

/// The pages of ids taken from one node: four million records, in about 200 MB.
const MAX_PAGES: usize = 1024;
/// For one node to hand over its ids, or its records, however it spaces out the pages.
const LOG_DEADLINE: Duration = Duration::from_secs(600);

pub struct Listing {
    pub placement: Arc<Placement>,
    pub stripes: Stripes,
    /// The same stripes, oldest first.
    pub in_order: Vec<StripeRef>,
    /// Whether a read quorum answered, and every record known to exist was found.
    pub is_complete: bool,
    /// What to pass as `seen` next time.
    pub seen: BTreeSet<RecordId>,
    /// What to pass as `known` next time.
    pub outlines: Outlines,
    /// What each holder of the log left out, or why it gave no list.
    pub(super) gaps: BTreeMap<NodeId, Result<Gap, CallError>>,
}

#[derive(Clone)]
pub(super) struct Gap {
    pub records: BTreeSet<RecordId>,
    pub cursor: Cursor,
}

#[derive(Clone, Copy, Default)]
pub(super) struct Cursor {
    from: StoreId,
    after: u64,
}

pub(super) struct Listed {
    pub ids: BTreeSet<RecordId>,
    pub cursor: Cursor,
    standing: Standing,
}

impl Listing {
    /// Why nodes gave no list.
    pub fn errors(&self) -> impl Iterator<Item = &CallError> {
        self.gaps.values().filter_map(|gap| gap.as_ref().err())
    }
}

impl Auditor<'_> {
    /// Reads the vault's whole log. `seen` names records that this auditor knows to exist.
    pub async fn list(&self, placement: &Placement, seen: &BTreeSet<RecordId>) -> Listing {
        self.list_again(placement, seen, &Outlines::new()).await
    }

    /// The same, without fetching the commits in `known`. Each still counts only if a node lists it.
    pub async fn list_again(
        &self,
        placement: &Placement,
        seen: &BTreeSet<RecordId>,
        known: &Outlines,
    ) -> Listing {
        let mut placement = self.batcher.session.latest(placement);
        loop {
            let listing = self.list_at(placement.clone(), seen, known).await;
            placement = self.batcher.session.latest(&placement);
            if placement.epoch == listing.placement.epoch {
                return listing;
            }
        }
    }

    async fn list_at(
        &self,
        placement: Arc<Placement>,
        seen: &BTreeSet<RecordId>,
        known: &Outlines,
    ) -> Listing {
        let holders = placement.log_group().holders();
        let asked = holders.iter();
        let lists =
            join_all(asked.map(|node| in_time(self.ids(*node, &placement, Cursor::default()))));
        let mut lists: BTreeMap<_, _> = holders.iter().copied().zip(lists.await).collect();
        let mut records = Found::default();
        for id in lists.values().flatten().flat_map(|listed| &listed.ids) {
            (records.commits).extend(known.get(id).map(|outline| (*id, outline.clone())));
        }
        for (node, list) in &mut lists {
            if let Ok(listed) = list
                && let Err(error) =
                    in_time(self.fetch(*node, &placement, listed, &mut records)).await
            {
                *list = Err(error);
            }
        }
        let forged = BTreeSet::from_iter(records.remove_forged(placement.vault.owner));
        for list in lists.values_mut() {
            if list.as_ref().is_ok_and(|l| !l.ids.is_disjoint(&forged)) {
                *list = Err(CallError::Lied("a commit by somebody who may not write"));
            }
        }
        assemble(placement, records, seen, lists)
    }

    /// The ids of the records that reached `node` after `cursor`.
    pub(super) async fn ids(
        &self,
        node: NodeId,
        placement: &Placement,
        mut cursor: Cursor,
    ) -> Result<Listed, CallError> {
        let mut all = BTreeSet::new();
        for _ in 0..MAX_PAGES {
            let Cursor { from, after } = cursor;
            let op = VaultOp::Ids { from, after };
            let answer = self.batcher.ask(node, placement, op).await?;
            let (standing, VaultReply::Ids { ids, last }) = (answer.standing, answer.reply) else {
                return Err(CallError::WRONG_REPLY);
            };
            (cursor.from, cursor.after) = (standing.store, last);
            all.extend(ids.iter().take(PAGE));
            if ids.len() < PAGE {
                return Ok(Listed {
                    ids: all,
                    cursor,
                    standing,
                });
            }
        }
        Err(CallError::Lied("an endless list of records"))
    }

    /// Adds to `records` all that `node` listed.
    async fn fetch(
        &self,
        node: NodeId,
        placement: &Placement,
        listed: &Listed,
        records: &mut Found,
    ) -> Result<(), CallError> {
        let mut wanted: Vec<_> = listed.ids.iter().copied().collect();
        loop {
            wanted.retain(|id| !records.contains(id));
            let ids: Vec<_> = wanted.iter().take(PAGE).copied().collect();
            if ids.is_empty() {
                return Ok(());
            }
            let op = VaultOp::Records { ids: ids.clone() };
            let VaultReply::Records(page) = self.batcher.ask(node, placement, op).await?.reply
            else {
                return Err(CallError::WRONG_REPLY);
            };
            for signed in page.into_iter().filter(|r| listed.ids.contains(&r.id())) {
                let record = signed.check(&placement.vault);
                let record = record.map_err(CallError::bad_record)?;
                records.add(record);
            }
            if !ids.iter().any(|id| records.contains(id)) {
                return Err(CallError::Lied("the id of a record that it does not have"));
            }
        }
    }
}

pub(super) async fn in_time<T>(
    work: impl Future<Output = Result<T, CallError>>,
) -> Result<T, CallError> {
    let outcome = tokio::time::timeout(LOG_DEADLINE, work).await;
    outcome.unwrap_or(Err(NetError::Silent(LOG_DEADLINE).into()))
}

fn assemble(
    placement: Arc<Placement>,
    records: Found,
    seen: &BTreeSet<RecordId>,
    lists: BTreeMap<NodeId, Result<Listed, CallError>>,
) -> Listing {
    let parents = |id: &RecordId| {
        let found = records.commits.get(id);
        found.into_iter().flat_map(|found| &found.commit.parents)
    };
    let known = records.ids().chain(seen);
    let required = known.chain(records.ids().flat_map(parents));
    let required: BTreeSet<_> = required.copied().collect();
    let answered = || (lists.iter()).filter_map(|(node, list)| Some((*node, list.as_ref().ok()?)));
    let answers = answered().map(|(node, l)| (node, l.standing)).collect();
    let is_complete =
        quorum::is_read(&placement, &answers) && required.len() == records.ids().count();

    // A record on one node alone was never acknowledged, and may be lost without anybody's fault.
    let is_spread = |id: &&RecordId| answered().filter(|(_, l)| l.ids.contains(id)).count() > 1;
    let spread = records.ids().filter(is_spread);
    let lasting: BTreeSet<_> = spread.chain(seen).copied().collect();
    let implied: BTreeSet<_> = lasting.iter().flat_map(parents).copied().collect();

    let mut ordered: Vec<_> = (records.commits.iter())
        .map(|(id, found)| (*id, &found.commit))
        .collect();
    ordered.sort_by_key(|(id, commit)| (commit.height, *id));
    let mut ledger = Ledger::default();
    (ordered.iter()).for_each(|(id, commit)| ledger.add_commit(*id, commit));
    let mut live = ledger.live();
    let (mut stripes, mut in_order) = (Stripes::new(), Vec::new());
    for stripe in ordered.iter().flat_map(|(_, commit)| &commit.stripes) {
        let reference = stripe.reference();
        if live.remove(&reference.id).is_some() {
            stripes.insert(reference.id, stripe.clone());
            in_order.push(reference);
        }
    }
    let gap = |listed: Listed| Gap {
        records: &required - &listed.ids,
        cursor: listed.cursor,
    };
    Listing {
        placement,
        stripes,
        in_order,
        is_complete,
        seen: &lasting - &implied,
        outlines: records.commits,
        gaps: (lists.into_iter().map(|(node, list)| (node, list.map(gap)))).collect(),
    }
}
