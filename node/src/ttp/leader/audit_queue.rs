//! Which vault the TTP audits next. A vault has one entry, so any number of reports share one audit.

use std::{
    collections::{BTreeMap, HashMap},
    time::{Duration, Instant},
};

use shardkeep_protocol::id::{NodeId, UserId, VaultId};

/// A vault's first audit comes no sooner, so that a TTP that starts does not audit all at once.
const SETTLING: Duration = Duration::from_secs(600);
/// The audits that one user's reports can bring forward in one `gap`.
const REPORTS: usize = 4;

#[derive(Default)]
pub struct AuditQueue {
    entries: BTreeMap<VaultId, Entry>,
    /// The reports that had an effect within the last `gap`.
    reports: HashMap<UserId, Vec<Instant>>,
    pinged: HashMap<NodeId, Instant>,
}

struct Entry {
    due: Instant,
    began: Option<Instant>,
    running: bool,
}

impl AuditQueue {
    /// Follows the list of vaults. New ones are spread over the first `period`.
    pub fn track(&mut self, vaults: impl Iterator<Item = VaultId>, period: Duration, now: Instant) {
        let mut before = std::mem::take(&mut self.entries);
        let new = || Entry {
            due: now + rand::random_range(period.min(SETTLING)..=period),
            began: None,
            running: false,
        };
        let entry = |vault| (vault, before.remove(&vault).unwrap_or_else(new));
        self.entries = vaults.map(entry).collect();
    }

    /// Brings the audit of `vault` forward, to no sooner than `gap` after its last one began.
    pub fn report(&mut self, user: UserId, vault: VaultId, gap: Duration, now: Instant) {
        self.reports.retain(|_, times| {
            times.retain(|time| *time + gap > now);
            !times.is_empty()
        });
        let Some(entry) = self.entries.get_mut(&vault) else {
            return;
        };
        let soonest = entry.began.map_or(now, |began| now.max(began + gap));
        let times = self.reports.entry(user).or_default();
        if !entry.running && soonest < entry.due && times.len() < REPORTS {
            entry.due = soonest;
            times.push(now);
        }
    }

    /// Whether to ping `node` now, or leave it to a ping within the last `gap`.
    pub fn should_ping(&mut self, node: NodeId, gap: Duration, now: Instant) -> bool {
        self.pinged.retain(|_, time| *time + gap > now);
        !self.pinged.contains_key(&node) && self.pinged.insert(node, now).is_none()
    }

    /// The vault that is most overdue. It does not come up again until [`AuditQueue::finish`].
    pub fn begin_next(&mut self, now: Instant) -> Option<VaultId> {
        let due = (self.entries.iter_mut()).filter(|(_, entry)| !entry.running && entry.due <= now);
        let (vault, entry) = due.min_by_key(|(_, entry)| entry.due)?;
        (entry.running, entry.began) = (true, Some(now));
        Some(*vault)
    }

    pub fn finish(&mut self, vault: VaultId, next: Instant) {
        if let Some(entry) = self.entries.get_mut(&vault) {
            (entry.running, entry.due) = (false, next);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const DAY: Duration = Duration::from_secs(86_400);
    const GAP: Duration = Duration::from_secs(60);

    #[test]
    fn reports_share_one_audit_and_one_user_sets_off_few() {
        let (mut queue, now) = (AuditQueue::default(), Instant::now());
        let vaults = || (0..20).map(|n| VaultId::from_bytes([n; 32]));
        let (user, first) = (UserId::default(), VaultId::default());
        queue.track(vaults(), DAY, now);
        assert_eq!(queue.begin_next(now), None);
        for vault in vaults().flat_map(|vault| [vault; 10]) {
            queue.report(user, vault, GAP, now);
        }
        assert_eq!(
            std::iter::from_fn(|| queue.begin_next(now)).count(),
            REPORTS
        );

        queue.finish(first, now + DAY);
        queue.report(UserId::from_bytes([1; 32]), first, GAP, now);
        assert_eq!(queue.begin_next(now + GAP / 2), None);
        assert_eq!(queue.begin_next(now + GAP), Some(first));
        assert_eq!(
            std::iter::from_fn(|| queue.begin_next(now + DAY)).count(),
            16
        );
    }
}
