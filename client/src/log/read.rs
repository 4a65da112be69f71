//! Reading a vault's log from a quorum. What this client has seen is always part of the result, so
//! it never goes back to an older state, whatever the nodes say.

use std::{pin::pin, sync::Arc, time::Duration};

use futures::{StreamExt, future::BoxFuture, stream::FuturesUnordered};
use shardkeep_protocol::{
    holder,
    id::{NodeId, RecordId},
    net::{CallError, Faults, Shortfall},
    placement::Placement,
    quorum::{self, Answers, Standing},
    wire::{TtpOp, VaultOp, VaultReply},
};
use tokio::time::{sleep, timeout};

use super::{
    Log,
    view::{View, ViewDraft},
};
use crate::{Result, holders::FRESH_FOR};

impl Log {
    /// Reads the log. The result holds every record acknowledged before the call.
    pub(crate) fn read_log(&self) -> BoxFuture<'_, Result<Arc<View>>> {
        Box::pin(async move {
            let view = self
                .holders
                .retry_read(async |placement| self.read_quorum(&placement, &[]).await)
                .await?;
            let view = self.adopt(view);
            *self.state.last_read.lock() = Some(std::time::Instant::now());
            Ok(view)
        })
    }

    /// Reads the log from nodes that have the access record `order`. The result also holds every
    /// commit that can still be acknowledged, if `order` makes nodes refuse the rest.
    pub(crate) async fn read_log_with(&self, order: RecordId) -> Result<Arc<View>> {
        self.read_log_with_all(&[order]).await
    }

    pub(super) async fn read_log_with_all(&self, orders: &[RecordId]) -> Result<Arc<View>> {
        let read = async |placement: Arc<Placement>| self.read_quorum(&placement, orders).await;
        Ok(self.adopt(self.holders.retry_read(read).await?))
    }

    /// The vault as it was after `commit`.
    pub(crate) async fn view_at(&self, commit: RecordId) -> Result<View> {
        let mut draft = self.view().draft();
        draft.starts = [commit].into();
        loop {
            match draft.finish(self.descriptor()) {
                Ok(view) => return Ok(view),
                Err(id) => drop(draft.records.insert(id, self.record(id).await?)),
            }
        }
    }

    async fn read_quorum(&self, placement: &Placement, orders: &[RecordId]) -> Result<View> {
        let mut draft = self.view().draft();
        let holders = placement.log_group().holders().into_iter();
        let mut asked: FuturesUnordered<_> = holders
            .map(|node| self.ask_view(node, placement, view_op(&draft)))
            .collect();
        let (mut answers, mut faults, mut heights) =
            (Answers::new(), Faults::default(), Vec::new());
        let mut verdict = pin!(self.is_confirmed(placement));
        while !quorum::is_fresh(placement, &answers, false) {
            let next = if quorum::is_read(placement, &answers) {
                tokio::select! {
                    Some(next) = asked.next() => Some(next),
                    confirmed = &mut verdict => if confirmed { break } else { None },
                }
            } else {
                asked.next().await
            };
            let Some((node, answer)) = next else {
                let (found, needed) = (
                    quorum::counted(placement.log_group(), &answers).len(),
                    placement.code().data(),
                );
                return Err(Shortfall {
                    found: found.min(needed),
                    needed,
                    faults,
                }
                .into());
            };
            let answer = answer.and_then(|answer| match &answer.reply {
                VaultReply::View { access, .. } if orders.iter().any(|id| !access.contains(id)) => {
                    Err(CallError::CatchingUp)
                }
                _ => Ok(answer),
            });
            match self.absorb(&mut draft, placement, node, answer).await {
                Ok((standing, height)) => {
                    if !holder::counts(placement, node, standing) {
                        faults.0.insert(node, CallError::CatchingUp);
                    }
                    answers.insert(node, standing);
                    heights.push((height, node));
                }
                Err(error) => drop(faults.0.insert(node, self.holders.note_fault(node, error))),
            }
        }
        // A reader may have seen a commit that only a few nodes took before they had the order.
        let end = tokio::time::Instant::now() + self.session().health.hedge_delay();
        while !orders.is_empty()
            && let Ok(Some((node, answer))) = tokio::time::timeout_at(end, asked.next()).await
        {
            if let Ok((_, height)) = self.absorb(&mut draft, placement, node, answer).await {
                heights.push((height, node));
            }
        }
        drop(asked);
        heights.sort_by(|a, b| b.cmp(a));
        self.complete(
            draft,
            placement,
            heights.into_iter().map(|(_, node)| node).collect(),
        )
        .await
    }

    /// Whether `placement` is still the latest after asking the TTP. Reads must outlast the TTPs,
    /// so if none answers in time, what the holders have said stands.
    async fn is_confirmed(&self, placement: &Placement) -> bool {
        /// Mostly the other holders answer within this, and the TTP is spared.
        const HEAD_START: Duration = Duration::from_millis(50);
        sleep(HEAD_START).await;
        let session = self.session();
        let look_up = async {
            let vault = self.id();
            let confirm = TtpOp::Confirm { vault: Some(vault) };
            if session.ask_ttp(confirm).await.is_err() {
                // A TTP may have restarted under another key, and other nodes know of placements too.
                self.holders.link().refresh(&[vault]).await;
            }
        };
        let _ = timeout(session.health.hedge_delay(), look_up).await;
        self.placement().epoch == placement.epoch
    }

    async fn ask_view(&self, node: NodeId, placement: &Placement, op: VaultOp) -> (NodeId, Asked) {
        (node, self.session().ask(node, placement, op).await)
    }

    /// Takes one node's view into `draft`. Returns its standing and the height of its log.
    async fn absorb(
        &self,
        draft: &mut ViewDraft,
        placement: &Placement,
        node: NodeId,
        answer: Asked,
    ) -> std::result::Result<(Standing, u64), CallError> {
        let answer = answer?;
        let VaultReply::View {
            heads,
            covers,
            access,
            records,
        } = answer.reply
        else {
            return Err(CallError::WRONG_REPLY);
        };
        // A page that was cut short may hold a commit and lack the grant behind it.
        let complete = draft.add(&placement.vault, records);
        for listed in [&access, &heads] {
            while listed.iter().any(|id| !draft.records.contains_key(id)) {
                self.fetch(draft, placement, node, listed)
                    .await
                    .map_err(|error| complete.clone().err().unwrap_or(error))?;
            }
        }
        // Walking back to an old head could take any time. The node's word replaces the walk, but
        // only for a head below its own, so the height that this client has seen never drops.
        let height = heads
            .iter()
            .filter_map(|head| draft.height(head))
            .max()
            .unwrap_or(0);
        let covered: Vec<_> = covers
            .iter()
            .filter(|id| draft.height(id).is_some_and(|h| h < height))
            .collect();
        draft.starts.retain(|start| !covered.contains(&start));
        draft.starts.extend(heads);
        Ok((answer.standing, height))
    }

    /// Fetches at least one of those `ids` that `draft` lacks.
    async fn fetch(
        &self,
        draft: &mut ViewDraft,
        placement: &Placement,
        node: NodeId,
        ids: &[RecordId],
    ) -> std::result::Result<(), CallError> {
        let lacking = ids.iter().filter(|id| !draft.records.contains_key(id));
        let ids: Vec<_> = lacking
            .take(shardkeep_protocol::limits::PAGE)
            .copied()
            .collect();
        let op = VaultOp::Records { ids: ids.clone() };
        let VaultReply::Records(records) = self.session().ask(node, placement, op).await?.reply
        else {
            return Err(CallError::WRONG_REPLY);
        };
        draft.add(&placement.vault, records)?;
        let progressed = ids.iter().any(|id| draft.records.contains_key(id));
        progressed
            .then_some(())
            .ok_or(shardkeep_protocol::wire::Denial::MissingParents.into())
    }

    /// Relates heads that different nodes gave. `nodes` has the freshest first.
    async fn complete(
        &self,
        mut draft: ViewDraft,
        placement: &Placement,
        nodes: Vec<NodeId>,
    ) -> Result<View> {
        let mut freshest = nodes.first().copied();
        'walk: loop {
            let missing = match draft.finish(&placement.vault) {
                Ok(view) => return Ok(view),
                Err(missing) => missing,
            };
            if let Some(node) = freshest.take() {
                let (_, answer) = self.ask_view(node, placement, view_op(&draft)).await;
                let _ = self.absorb(&mut draft, placement, node, answer).await;
                continue;
            }
            let mut faults = Faults::default();
            for node in &nodes {
                match self.fetch(&mut draft, placement, *node, &[missing]).await {
                    Ok(()) => continue 'walk,
                    Err(error) => drop(faults.0.insert(*node, error)),
                }
            }
            return Err(Shortfall {
                found: 0,
                needed: 1,
                faults,
            }
            .into());
        }
    }

    /// The log as of a moment ago at most. It will do for a commit's parents, and not for a read.
    pub(crate) async fn recent_log(&self) -> Result<Arc<View>> {
        let read = *self.state.last_read.lock();
        match read.is_some_and(|at| at.elapsed() < FRESH_FOR) {
            true => Ok(self.view()),
            false => self.read_log().await,
        }
    }
}

type Asked = std::result::Result<shardkeep_protocol::net::Answer, CallError>;

fn view_op(draft: &ViewDraft) -> VaultOp {
    VaultOp::View {
        have: draft.records.keys().copied().collect(),
        heads: draft.starts.iter().copied().collect(),
    }
}
