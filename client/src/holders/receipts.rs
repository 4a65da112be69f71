//! Counting the slots that hold the log and some stripes, from the holders' answers.

use std::{
    collections::{BTreeMap, BTreeSet},
    pin::pin,
};

use futures::{StreamExt, stream::FuturesUnordered};
use shardkeep_protocol::{
    id::NodeId,
    limits::PAGE,
    net::{Answer, Faults},
    placement::{Group, Placement},
    quorum::{self, Answers},
    stripe::StripeRef,
    wire::{VaultOp, VaultReply},
};

use super::{Holders, write_deadlines::FailedAttempt};
use crate::{Error, Result};

/// What the holders said that they have of some stripes.
pub(crate) struct Receipts<'a> {
    placement: &'a Placement,
    stripes: &'a [StripeRef],
    answers: Answers,
    holdings: BTreeMap<NodeId, Vec<Vec<u8>>>,
}

impl<'a> Receipts<'a> {
    pub(crate) fn new(placement: &'a Placement, stripes: &'a [StripeRef]) -> Self {
        Self {
            placement,
            stripes,
            answers: Answers::new(),
            holdings: BTreeMap::new(),
        }
    }

    /// The holders of the log and of the stripes.
    pub(crate) fn nodes(&self) -> Vec<NodeId> {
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

    pub(crate) fn add(&mut self, node: NodeId, answer: Answer) {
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
    pub(crate) fn weakest(
        &self,
        is_enough: impl Fn(&Group, &[u8]) -> bool,
    ) -> Option<(&'a Group, Vec<u8>)> {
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

impl Holders {
    /// Makes sure that a record would be accepted and that its stripes can be read. Once sent, it
    /// cannot be taken back, and it hides the state before it.
    pub(crate) async fn check_writable(&self, stripes: &[StripeRef]) -> Result<()> {
        if self.0.recent.confirms(self.placement().epoch, stripes) {
            return Ok(());
        }
        let (k, mut first_failure) = (self.code().data(), None);
        let is_readable = |_: &Group, slots: &[u8]| slots.len() >= k;
        loop {
            let placement = self.placement();
            let (receipts, faults) = self
                .ask_holdings(&placement, stripes, |receipts| {
                    receipts.weakest(is_readable).is_none()
                })
                .await;
            let Some((group, slots)) = receipts.weakest(is_readable) else {
                return Ok(());
            };
            let has_answers = quorum::counted(group, &receipts.answers).len() >= k;
            let is_gone = has_answers && slots.is_empty();
            let attempt = FailedAttempt {
                placement: &placement,
                group,
                slots,
                faults,
                sent: false,
            };
            let waited = self.await_quorum(attempt, &mut first_failure).await;
            waited.map_err(|error| if is_gone { Error::Erased } else { error })?;
        }
    }

    /// Which of `stripes` are on a write quorum now.
    pub(crate) async fn are_written(&self, stripes: &[StripeRef]) -> Vec<bool> {
        let (placement, mut written) = (self.placement(), Vec::new());
        let each = |receipts: &Receipts| -> Vec<bool> {
            receipts
                .held()
                .map(|(group, slots)| quorum::is_written(placement.code(), group, &slots))
                .collect()
        };
        for page in stripes.chunks(PAGE) {
            let (receipts, _) = self
                .ask_holdings(&placement, page, |receipts| {
                    !each(receipts).contains(&false)
                })
                .await;
            written.extend(each(&receipts));
        }
        written
    }

    async fn ask_holdings<'a>(
        &self,
        placement: &'a Placement,
        stripes: &'a [StripeRef],
        is_enough: impl Fn(&Receipts) -> bool,
    ) -> (Receipts<'a>, Faults) {
        let (mut receipts, mut faults) = (Receipts::new(placement, stripes), Faults::default());
        let ask = async |node: NodeId| {
            self.session().member(node)?;
            let op = VaultOp::Holdings {
                stripes: stripes.iter().map(|stripe| stripe.id).collect(),
            };
            self.session().ask(node, placement, op).await
        };
        let ask = &ask;
        let asked: FuturesUnordered<_> = receipts
            .nodes()
            .into_iter()
            .map(|node| async move { (node, ask(node).await) })
            .collect();
        let mut asked = pin!(asked.take_until(self.superseded(placement)));
        while let Some((node, outcome)) = asked.next().await {
            match outcome {
                Ok(answer) => receipts.add(node, answer),
                Err(error) => drop(faults.0.insert(node, self.note_fault(node, error))),
            }
            if is_enough(&receipts) {
                break;
            }
        }
        (receipts, faults)
    }

    /// Remembers which of the `nodes` that were asked an acknowledged write went without.
    pub(crate) fn note_skipped(&self, nodes: &[NodeId], receipts: &Receipts) {
        let mut skipped = self.0.skipped.lock();
        skipped.extend(
            nodes
                .iter()
                .filter(|node| !receipts.answers.contains_key(node)),
        );
        for (group, held) in receipts.held() {
            skipped.extend(
                (0..=u8::MAX)
                    .zip(&group.slots)
                    .filter(|(n, _)| !held.contains(n))
                    .map(|(_, s)| s.holder.node),
            );
        }
    }
}
