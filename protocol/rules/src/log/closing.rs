//! How a vault hands over to a standby, and how it ends.
//!
//! Only the owner's signed order closes a vault, and each node counts the wait that follows on its
//! own clock. The TTP carries the order and says when all is ready, and can do no more than that.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::{Access, AccessList, Checked};
use crate::{
    id::{RecordId, VaultId},
    network::Timers,
    time::Timestamp,
};

/// How long readers can keep a replaced copy from being erased.
pub const MAX_LINGER: Duration = Duration::from_secs(24 * 3600);

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Ending {
    /// It waits in the trash, and can be restored.
    Deleted,
    /// A standby that is no longer wanted. It waits in the trash too.
    Discarded,
    /// This standby holds all that it held, so it waits only for its readers.
    Replaced(VaultId),
}

/// An order to erase a vault.
#[derive(Clone, Copy, Debug)]
pub struct Closing {
    pub id: RecordId,
    pub ending: Ending,
    /// By the owner's clock.
    pub time: Timestamp,
}

impl Closing {
    fn of(id: RecordId, access: &Access) -> Option<Self> {
        match *access {
            Access::Close { ending, time } => Some(Self { id, ending, time }),
            _ => None,
        }
    }

    pub fn successor(&self) -> Option<VaultId> {
        match self.ending {
            Ending::Replaced(successor) => Some(successor),
            _ => None,
        }
    }

    /// Whether a node is ready to erase, `waited` after it saw the order and `idle` after a read.
    pub fn has_expired(&self, timers: &Timers, waited: Duration, idle: Duration) -> bool {
        match self.ending {
            Ending::Deleted | Ending::Discarded => waited >= timers.trash,
            Ending::Replaced(_) => waited.min(idle) >= timers.quiet() || waited >= MAX_LINGER,
        }
    }
}

impl Checked {
    pub fn closing(&self) -> Option<Closing> {
        Closing::of(self.id, self.access()?)
    }
}

impl AccessList {
    fn orders(&self) -> impl Iterator<Item = (RecordId, &Access)> {
        let ids = self.orders.iter();
        ids.filter_map(|id| Some((*id, self.records.get(id)?)))
    }

    pub fn is_undone(&self, id: RecordId) -> bool {
        self.orders()
            .any(|(_, access)| matches!(access, Access::Undo { order } if *order == id))
    }

    /// The order to erase that stands, if any. One that names a successor comes first.
    pub fn closing(&self) -> Option<Closing> {
        self.orders()
            .filter_map(|(id, access)| Closing::of(id, access))
            .filter(|closing| !self.is_undone(closing.id))
            .max_by_key(Closing::successor)
    }

    /// The vault that has taken this one's place.
    pub fn successor(&self) -> Option<VaultId> {
        self.closing()?.successor()
    }

    pub fn is_in_trash(&self) -> bool {
        self.closing()
            .is_some_and(|closing| closing.successor().is_none())
    }

    pub fn seal(&self) -> Option<RecordId> {
        let mut seals = self.orders().filter(|(_, a)| matches!(a, Access::Seal));
        seals.next().map(|(id, _)| id)
    }

    /// Whether this standby has begun to take over.
    pub fn is_open(&self) -> bool {
        let mut all = self.records.values();
        all.any(|access| matches!(access, Access::Open { .. }))
    }

    /// The serial of the latest word on having a standby, and that word.
    pub fn standby(&self) -> (u64, bool) {
        let word = |access: &Access| match *access {
            Access::Standby { wanted, serial } => Some((serial, wanted)),
            _ => None,
        };
        let words = self.records.values().filter_map(word);
        words.max().unwrap_or_default()
    }
}
