//! The first layer: one vault's log of commits and access records, read from and written to quorums.
//!
//! - `append.rs` writes a record. **That is where a write is declared durable.**
//! - `read.rs` reads the log into a [`View`], and `cache.rs` keeps that from ever going back.
//! - `keyring.rs`, `access.rs` and `revocation.rs` deal with keys, and with who may do what.
//! - `copies.rs` follows a vault from one copy to the next.
//!
//! To this layer, a commit's change is sealed bytes.

mod access;
mod append;
mod cache;
mod confirm;
mod copies;
mod history;
mod keyring;
mod lockbox;
mod read;
mod revocation;
mod view;
mod walk;

use std::{collections::BTreeMap, sync::Arc};

use parking_lot::Mutex;
use shardkeep_protocol::{
    cipher::Secret,
    id::{KeyId, VaultId},
    net::Session,
    placement::{Descriptor, Placement},
    stripe::Code,
};

pub use self::view::View;
pub(crate) use self::{
    access::Unconfirmed,
    history::{Commits, ledger_of, opens_generation},
};
use crate::{connection::Account, holders::Holders};

/// The log of one copy of a vault, as this user has seen it. Clones share their state.
#[derive(Clone)]
pub(crate) struct Log {
    pub holders: Holders,
    state: Arc<State>,
}

struct State {
    account: Account,
    view: Mutex<Arc<View>>,
    /// When a quorum last gave the log.
    last_read: Mutex<Option<std::time::Instant>>,
    /// The keys that a user other than the owner has taken out of lockboxes so far.
    keys: Mutex<BTreeMap<KeyId, Secret>>,
}

impl Log {
    /// Starts from what the cache has, and asks no node.
    pub(crate) fn new(account: Account, placement: Arc<Placement>) -> Self {
        let view = View::empty(&placement.vault).cached(account.home(), &placement.vault);
        Self {
            holders: Holders::new(account.link().clone(), placement),
            state: Arc::new(State {
                account,
                view: Arc::new(view).into(),
                last_read: Mutex::default(),
                keys: Mutex::default(),
            }),
        }
    }

    /// Whether `other` is this value or a clone of it.
    pub(crate) fn shares_state_with(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.state, &other.state)
    }

    pub(crate) fn account(&self) -> &Account {
        &self.state.account
    }

    pub(crate) fn id(&self) -> VaultId {
        self.holders.id()
    }

    pub(crate) fn descriptor(&self) -> &Descriptor {
        self.holders.descriptor()
    }

    pub(crate) fn code(&self) -> Code {
        self.holders.code()
    }

    pub(crate) fn session(&self) -> &Session {
        self.holders.session()
    }

    pub(crate) fn placement(&self) -> Arc<Placement> {
        self.holders.placement()
    }
}
