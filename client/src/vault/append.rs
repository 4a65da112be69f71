//! Adding a record to the log. It is acknowledged only when the receipts, all of one epoch, show a
//! write quorum for the record and for each stripe that it commits.

use std::{
    collections::{BTreeMap, BTreeSet},
    pin::pin,
};

use futures::{StreamExt, stream::FuturesUnordered};
use shardkeep_protocol::{
    id::{NodeId, RecordId},
    limits::{MAX_HEAD, PAGE},
    log::{Checked, Record, RecordBody},
    net::{Answer, CallError, Faults},
    placement::{Group, Placement},
    quorum::{self, Answers},
    stripe::StripeRef,
    wire::{Denial, VaultOp, VaultReply},
};

use super::{Vault, View, patience::Setback};
use crate::{Error, Result};

/// What the holders said that they have of some stripes.
struct Tally<'a> {
    placement: &'a Placement,
    stripes: &'a [StripeRef],
    answers: Answers,
    holdings: BTreeMap<NodeId, Vec<Vec<u8>>>,
}

impl<'a> Tally<'a> {
    fn new(placement: &'a Placement, stripes: &'a [StripeRef]) -> Self {
        Self {
            placement,
            stripes,
            answers: Answers::new(),
            holdings: BTreeMap::new(),
        }
    }

    /// The holders of the log and of the stripes.
    fn nodes(&self) -> Vec<NodeId> {
        let numbers: BTreeSet<_> = self
            .stripes
            .iter()
            .map(|stripe| stripe.group)
            .chain([0])
            .collect();
        let groups = numbers
            .into_iter()
            .filter_map(|number| self.placement.group(number));
        groups
            .flat_map(Group::holders)
            .collect::<BTreeSet<_>>()
            .into_iter()
            .collect()
    }

    fn add(&mut self, node: NodeId, answer: Answer) {
        if let VaultReply::Holdings(holdings) | VaultReply::Appended { holdings } = answer.reply {
            self.answers.insert(node, answer.standing);
            self.holdings.insert(node, holdings);
        }
    }

    /// Each stripe's group, and the counted slots that hold it.
    fn held(&self) -> impl Iterator<Item = (&'a Group, Vec<u8>)> {
        self.stripes.iter().enumerate().map(|(index, stripe)| {
            let Some(group) = self.placement.group(stripe.group) else {
                return (self.placement.log_group(), vec![]);
            };
            let holds = |node, slot| {
                let listed = self.holdings.get(&node).and_then(|all| all.get(index));
                listed.is_some_and(|slots| slots.contains(&slot))
            };
            (group, quorum::holding(group, &self.answers, holds))
        })
    }

    /// The log or the first stripe that is not held widely enough.
    fn weakest(&self, is_enough: impl Fn(&Group, &[u8]) -> bool) -> Option<(&'a Group, Vec<u8>)> {
        let log = (
            self.placement.log_group(),
            quorum::counted(self.placement.log_group(), &self.answers),
        );
        if !quorum::is_written(self.placement.code(), log.0, &log.1) {
            return Some(log);
        }
        self.held().find(|(group, slots)| !is_enough(group, slots))
    }
}

impl Vault {
    pub(crate) async fn append(&self, body: RecordBody) -> Result<()> {
        self.append_to(&self.view(), body).await.map(drop)
    }

    /// `base` holds the record's parents.
    pub(crate) async fn append_to(&self, base: &View, body: RecordBody) -> Result<RecordId> {
        let signed = self.client().keys().signing.sign(&Record {
            vault: self.id(),
            body,
        });
        let record = signed
            .check(&self.0.opened.vault)
            .map_err(|why| Error::invalid(format!("cannot write a record: {why}")))?;
        let stripes: Vec<_> = record
            .commit()
            .iter()
            .flat_map(|commit| commit.claimed())
            .collect();
        self.confirm(&stripes).await?;
        let (code, mut first_setback) = (self.code(), None);
        let is_written = |group: &Group, slots: &[u8]| quorum::is_written(code, group, slots);
        loop {
            let placement = self.placement();
            let mut tally = Tally::new(&placement, &stripes);
            // Every holder must know of a prune, to lend it room for its catalogue.
            let nodes = match record.commit().is_some_and(|c| c.opens_generation()) {
                true => Vec::from_iter(placement.holders()),
                false => tally.nodes(),
            };
            let sends: FuturesUnordered<_> = nodes
                .iter()
                .map(|node| self.send(*node, &placement, base, &record))
                .collect();
            let take = |node, answer| {
                tally.add(node, answer);
                tally.weakest(is_written).is_none()
            };
            let faults = self.collect(&placement, nodes.clone(), sends, take).await;
            let Some((group, slots)) = tally.weakest(is_written) else {
                let mut skipped = self.0.skipped.lock();
                skipped.extend(
                    nodes
                        .iter()
                        .filter(|node| !tally.answers.contains_key(node)),
                );
                for (group, held) in tally.held() {
                    skipped.extend(
                        (0..=u8::MAX)
                            .zip(&group.slots)
                            .filter(|(n, _)| !held.contains(n))
                            .map(|(_, s)| s.holder.node),
                    );
                }
                let id = record.id;
                self.adopt_record(base, record);
                return Ok(id);
            };
            let setback = Setback {
                placement: &placement,
                group,
                slots,
                faults,
                sent: true,
            };
            self.await_quorum(setback, &mut first_setback).await?;
        }
    }

    pub(super) async fn send(
        &self,
        node: NodeId,
        placement: &Placement,
        base: &View,
        record: &Checked,
    ) -> (NodeId, std::result::Result<Answer, CallError>) {
        let append = async |earlier: Vec<&Checked>| {
            self.session().member(node)?;
            let records = earlier
                .into_iter()
                .chain([record])
                .map(|r| r.signed().clone())
                .collect();
            self.session()
                .ask(node, placement, VaultOp::Append { records })
                .await
        };
        let mut outcome = append(vec![]).await;
        if let Err(CallError::Denied(Denial::MissingParents)) = outcome {
            // The node is behind. It pulls for itself too, in case it is too far behind for this.
            let mut earlier: Vec<&Checked> = base
                .in_order()
                .into_iter()
                .map(|record| &**record)
                .collect();
            let size: usize = earlier
                .iter()
                .map(|record| record.signed().size() + 256)
                .sum();
            if size < MAX_HEAD / 2 && earlier.len() < PAGE {
                let ids = earlier.iter().map(|record| record.id).collect();
                let op = VaultOp::View {
                    have: ids,
                    heads: earlier.iter().map(|record| record.id).collect(),
                };
                if let Ok(Answer {
                    reply: VaultReply::View { heads, covers, .. },
                    ..
                }) = self.session().ask(node, placement, op).await
                {
                    earlier.retain(|record| {
                        !heads.contains(&record.id) && !covers.contains(&record.id)
                    });
                }
                outcome = append(earlier).await;
            }
        }
        (node, outcome)
    }

    /// Makes sure that a record would be accepted and that its stripes can be read. Once sent, it
    /// cannot be taken back, and it hides the state before it.
    async fn confirm(&self, stripes: &[StripeRef]) -> Result<()> {
        if self.0.lately.confirms(self.placement().epoch, stripes) {
            return Ok(());
        }
        let (k, mut first_setback) = (self.code().data(), None);
        let is_readable = |_: &Group, slots: &[u8]| slots.len() >= k;
        loop {
            let placement = self.placement();
            let (tally, faults) = self
                .census(&placement, stripes, |tally| {
                    tally.weakest(is_readable).is_none()
                })
                .await;
            let Some((group, slots)) = tally.weakest(is_readable) else {
                return Ok(());
            };
            let has_answers = quorum::counted(group, &tally.answers).len() >= k;
            let is_gone = has_answers && slots.is_empty();
            let setback = Setback {
                placement: &placement,
                group,
                slots,
                faults,
                sent: false,
            };
            let waited = self.await_quorum(setback, &mut first_setback).await;
            waited.map_err(|error| if is_gone { Error::Erased } else { error })?;
        }
    }

    /// Which of `stripes` are on a write quorum now.
    pub(crate) async fn are_written(&self, stripes: &[StripeRef]) -> Vec<bool> {
        let (placement, mut written) = (self.placement(), Vec::new());
        let each = |tally: &Tally| -> Vec<bool> {
            tally
                .held()
                .map(|(group, slots)| quorum::is_written(placement.code(), group, &slots))
                .collect()
        };
        for page in stripes.chunks(PAGE) {
            let (tally, _) = self
                .census(&placement, page, |tally| !each(tally).contains(&false))
                .await;
            written.extend(each(&tally));
        }
        written
    }

    async fn census<'a>(
        &self,
        placement: &'a Placement,
        stripes: &'a [StripeRef],
        is_enough: impl Fn(&Tally) -> bool,
    ) -> (Tally<'a>, Faults) {
        let (mut tally, mut faults) = (Tally::new(placement, stripes), Faults::default());
        let ask = async |node: NodeId| {
            self.session().member(node)?;
            let op = VaultOp::Holdings {
                stripes: stripes.iter().map(|stripe| stripe.id).collect(),
            };
            self.session().ask(node, placement, op).await
        };
        let ask = &ask;
        let asked: FuturesUnordered<_> = tally
            .nodes()
            .into_iter()
            .map(|node| async move { (node, ask(node).await) })
            .collect();
        let mut asked = pin!(asked.take_until(self.superseded(placement)));
        while let Some((node, outcome)) = asked.next().await {
            match outcome {
                Ok(answer) => tally.add(node, answer),
                Err(error) => drop(faults.0.insert(node, self.note_fault(node, error))),
            }
            if is_enough(&tally) {
                break;
            }
        }
        (tally, faults)
    }
}
