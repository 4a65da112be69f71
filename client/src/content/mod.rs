//! The second layer: bytes in encrypted, erasure-coded stripes. It knows no names, and never touches
//! the log.
//!
//! - `extent.rs` has the stored form: [`Content`], [`Extent`] and [`Piece`].
//! - `packer.rs` encrypts bytes into stripes, `free_space.rs` picks their group, and `upload.rs` sends
//!   them. They count as written only once a commit in the log names them.
//! - `reader.rs` and `span.rs` fetch and decrypt them again.
//! - `check.rs` and `probe.rs` find out whether stored bytes can still be read.

mod capacity;
mod check;
mod extent;
mod free_space;
mod losses;
mod manifest;
mod packer;
mod page_cache;
mod probe;
mod reader;
mod span;
mod splice;
mod upload;
mod usage;

use std::sync::Arc;

use shardkeep_protocol::stripe::Code;

pub use self::extent::{Content, Extent, Piece};
use self::free_space::Reservations;
pub(crate) use self::{
    check::QUICK_SAMPLE,
    losses::is_missing_shard,
    packer::{Label, Packer, Stored},
    probe::{Needs, PROBED_STRIPES},
    reader::ContentReader,
    usage::Usage,
};
#[doc(hidden)]
pub use crate::released::content::*;
use crate::{connection::Account, holders::Holders};

/// The stripes of one copy of a vault. Clones share their state.
#[derive(Clone)]
pub(crate) struct ContentStore {
    holders: Holders,
    state: Arc<State>,
}

struct State {
    /// For the page cache and its key.
    account: Account,
    reservations: Reservations,
}

impl ContentStore {
    pub(crate) fn new(holders: Holders, account: Account) -> Self {
        let reservations = Reservations::default();
        Self {
            holders,
            state: Arc::new(State {
                account,
                reservations,
            }),
        }
    }

    pub(crate) fn code(&self) -> Code {
        self.holders.code()
    }
}
