//! A holder's decisions: which requests it answers, when it has caught up, and when it may erase.
//!
//! The daemon and the model check both call these, so what is checked is what runs.

use std::collections::BTreeSet;

use crate::{
    id::NodeId,
    log::{Access, AccessList, Checked},
    placement::{Placement, Tenure},
    quorum::{self, Answers, Standing},
    wire::{Denial, VaultStatus},
};

/// What a request is about, as far as epochs go.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RequestKind {
    /// Reading a shard. It is the same at every epoch, so a read that was under way when its node
    /// was replaced still completes.
    ShardRead,
    /// Anything that can count toward a quorum. An append passes the fence again once it is on
    /// disk: a new holder may have read the log meanwhile, and then the receipt must not stand.
    Vote,
}

/// How a request made at one epoch relates to the placement that a node knows.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fence {
    Open,
    /// The caller must learn the node's placement and ask again.
    CallerBehind,
    /// The node must be told the caller's placement first.
    NodeBehind,
}

pub fn fence(known: u64, asked: u64, kind: RequestKind) -> Fence {
    if asked > known {
        Fence::NodeBehind
    } else if asked < known && kind == RequestKind::Vote {
        Fence::CallerBehind
    } else {
        Fence::Open
    }
}

/// Whether a node may give a user a receipt for `record` now. Holders pass on what one of them
/// took without this check, so that their logs agree.
pub fn admits(access: &AccessList, record: &Checked) -> Result<(), Denial> {
    let is_shut = access.seal().is_some() || access.closing().is_some();
    match (record.commit(), record.access()) {
        (Some(_), _) | (_, Some(Access::Grant(_) | Access::Standby { .. })) if is_shut => {
            Err(Denial::Sealed)
        }
        (Some(commit), _) if !access.knows_key(commit.key) => Err(Denial::MissingParents),
        (Some(commit), _) if commit.key != access.current_key() => Err(Denial::StaleKey),
        _ => Ok(()),
    }
}

/// The (group, slot) pairs of `node`.
pub fn slots_of(placement: &Placement, node: NodeId) -> BTreeSet<(u16, u8)> {
    placement
        .tenures_of(node)
        .map(|(group, slot, _)| (group, slot))
        .collect()
}

/// Whether `node`, which says `standing`, counts for every slot that it has.
pub fn counts(placement: &Placement, node: NodeId, standing: Standing) -> bool {
    placement
        .tenures_of(node)
        .all(|(.., tenure)| standing.fills(&tenure))
}

/// Whose logs `node` pulls. Until it has caught up, those of replaced holders help too.
pub fn partners(placement: &Placement, node: NodeId, own: Standing) -> BTreeSet<NodeId> {
    let group = placement.log_group();
    let mut partners = if counts(placement, node, own) {
        group.holders()
    } else {
        group.sources()
    };
    partners.remove(&node);
    partners
}

/// The epoch that `node` may call itself synced to, once it has the logs behind `answers`.
pub fn synced_by(placement: &Placement, node: NodeId, answers: &Answers) -> Option<u64> {
    let tenures = placement.tenures_of(node);
    let since = tenures.map(|(.., tenure)| tenure.since).max()?;
    quorum::is_caught_up(placement, since, answers).then_some(since)
}

/// The holders that must be complete before a former holder erases the slots `leaving`. One that
/// cannot tell which slots it had waits for all.
pub fn successors<'a>(
    placement: &'a Placement,
    leaving: &'a BTreeSet<(u16, u8)>,
) -> impl Iterator<Item = Tenure> + 'a {
    let groups = (0..=u16::MAX).zip(&placement.groups);
    groups.flat_map(move |(number, group)| {
        let slots = (0..=u8::MAX).zip(&group.slots);
        slots
            .filter(move |(index, _)| leaving.is_empty() || leaving.contains(&(number, *index)))
            .map(|(_, slot)| slot.holder)
    })
}

/// The slots whose shards `node` may have and does not hold, if it has shards with these slot
/// `numbers`. That is all that their files say once its index is lost.
pub fn inherited(
    placement: &Placement,
    node: NodeId,
    numbers: &BTreeSet<u8>,
) -> BTreeSet<(u16, u8)> {
    let groups = (0..=u16::MAX).take(placement.groups.len());
    let all = groups.flat_map(|group| numbers.iter().map(move |number| (group, *number)));
    let real = all.filter(|(_, number)| usize::from(*number) < placement.code().width());
    &real.collect() - &slots_of(placement, node)
}

/// Whether the holder that gave this answer has all of its slot, so that the one before may erase.
pub fn has_taken_over(tenure: &Tenure, standing: Standing, status: &VaultStatus) -> bool {
    standing.fills(tenure) && status.current && status.lacking == 0
}
