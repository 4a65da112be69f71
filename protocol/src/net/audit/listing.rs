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

use super::Auditor;
use crate::{
    audit::proof::Stripes,
    id::{NodeId, RecordId, StoreId},
    limits::PAGE,
    log::{AccessList, Checked},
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
        let mut placement = self.courier.session.latest(placement);
        loop {
            let listing = self.list_at(placement.clone(), seen).await;
            placement = self.courier.session.latest(&placement);
            if placement.epoch == listing.placement.epoch {
                return listing;
            }
        }
    }

    async fn list_at(&self, placement: Arc<Placement>, seen: &BTreeSet<RecordId>) -> Listing {
        let holders = placement.log_group().holders();
        let asked = holders.iter();
        let lists =
            join_all(asked.map(|node| in_time(self.ids(*node, &placement, Cursor::default()))));
        let mut lists: BTreeMap<_, _> = holders.iter().copied().zip(lists.await).collect();
        let mut records = BTreeMap::new();
        for (node, list) in &mut lists {
            if let Ok(listed) = list
                && let Err(error) =
                    in_time(self.fetch(*node, &placement, listed, &mut records)).await
            {
                *list = Err(error);
            }
        }
        let access = AccessList::new(placement.vault.owner, records.values());
        let forged = records.extract_if(.., |_, record| !access.ever_wrote(record.author()));
        let forged: BTreeSet<_> = forged.map(|(id, _)| id).collect();
        for list in lists.values_mut() {
            if list.as_ref().is_ok_and(|l| !l.ids.is_disjoint(&forged)) {
                *list = Err(CallError::Lied("a commit by somebody who may not write"));
            }
        }
        assemble(placement, &records, seen, lists)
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
            let answer = self.courier.ask(node, placement, op).await?;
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
        records: &mut BTreeMap<RecordId, Checked>,
    ) -> Result<(), CallError> {
        let mut wanted: Vec<_> = listed.ids.iter().copied().collect();
        loop {
            wanted.retain(|id| !records.contains_key(id));
            let ids: Vec<_> = wanted.iter().take(PAGE).copied().collect();
            if ids.is_empty() {
                return Ok(());
            }
            let op = VaultOp::Records { ids: ids.clone() };
            let VaultReply::Records(page) = self.courier.ask(node, placement, op).await?.reply
            else {
                return Err(CallError::WRONG_REPLY);
            };
            for signed in page.into_iter().filter(|r| listed.ids.contains(&r.id())) {
                let record = signed.check(&placement.vault);
                let record = record.map_err(|_| CallError::Lied("an invalid record"))?;
                records.insert(record.id, record);
            }
            if !ids.iter().any(|id| records.contains_key(id)) {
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
    records: &BTreeMap<RecordId, Checked>,
    seen: &BTreeSet<RecordId>,
    lists: BTreeMap<NodeId, Result<Listed, CallError>>,
) -> Listing {
    let parents = |id: &RecordId| {
        let commit = records.get(id).and_then(Checked::commit);
        commit.into_iter().flat_map(|commit| &commit.parents)
    };
    let known = records.keys().chain(seen);
    let required = known.chain(records.keys().flat_map(parents));
    let required: BTreeSet<_> = required.copied().collect();
    let answered = || (lists.iter()).filter_map(|(node, list)| Some((*node, list.as_ref().ok()?)));
    let answers = answered().map(|(node, l)| (node, l.standing)).collect();
    let is_complete = quorum::is_read(&placement, &answers) && required.len() == records.len();

    // A record on one node alone was never acknowledged, and may be lost without anybody's fault.
    let is_spread = |id: &&RecordId| answered().filter(|(_, l)| l.ids.contains(id)).count() > 1;
    let spread = records.keys().filter(is_spread);
    let lasting: BTreeSet<_> = spread.chain(seen).copied().collect();
    let implied: BTreeSet<_> = lasting.iter().flat_map(parents).copied().collect();

    let mut ordered: Vec<_> = records.values().collect();
    ordered.sort_by_key(|record| record.order());
    let mut live = crate::log::live_stripes(records.values());
    let commits = ordered.iter().filter_map(|record| record.commit());
    let (mut stripes, mut in_order) = (Stripes::new(), Vec::new());
    for stripe in commits.flat_map(|commit| &commit.stripes) {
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
        gaps: (lists.into_iter().map(|(node, list)| (node, list.map(gap)))).collect(),
    }
}
