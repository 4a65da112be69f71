//! A vault's log: a grow-only set of signed records, which nodes merge by union.
//!
//! Commits form a hash graph and carry the files. Access records say who may do what.

mod access;
mod claims;
mod closing;
mod cutoff;
mod graph;
mod keys;

use std::ops::Deref;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

pub use self::{
    access::{Access, AccessList, Grant, Right, Scope},
    claims::{Claims, Ledger, generation_of, next_generation},
    closing::{Closing, Ending, MAX_LINGER},
    cutoff::Cutoff,
    graph::{Frontier, frontier},
    keys::{Due, Handout},
};
use crate::{
    id::{KeyId, RecordId, UserId, VaultId},
    limits::{MAX_PARENTS, MAX_RECORD},
    placement::Descriptor,
    signed::{Invalid, Signable, Signed, Verified},
    stripe::Stripe,
};

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Record {
    pub vault: VaultId,
    pub body: RecordBody,
}

impl Signable for Record {
    const DOMAIN: &'static str = "shardkeep 1 record";
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum RecordBody {
    Commit(Commit),
    Access(Access),
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Commit {
    pub parents: Vec<RecordId>,
    /// One more than the highest parent's, and 1 without parents. A prune skips ahead instead.
    pub height: u64,
    /// The stripes that the vault's nodes must hold from now on.
    pub stripes: Vec<Stripe>,
    #[serde(default, skip_serializing_if = "Claims::is_empty")]
    pub claims: Claims,
    /// Whether `change` leads to a whole catalogue, so that readers need none of its ancestors.
    pub checkpoint: bool,
    pub key: KeyId,
    /// The change to the catalogue, encrypted under `key`.
    pub change: Bytes,
}

impl Signed<Record> {
    pub fn id(&self) -> RecordId {
        RecordId::from_bytes(self.digest())
    }

    /// Checks all that can be checked without the rest of the log.
    pub fn check(self, vault: &Descriptor) -> Result<Checked, Invalid> {
        if self.size() > MAX_RECORD {
            return Err(Invalid::Content("it is larger than the limit of 1.5 MiB"));
        }
        let (id, record) = (self.id(), self.verify()?);
        if record.vault != vault.id() {
            return Err(Invalid::Content("it belongs to another vault"));
        }
        match &record.body {
            RecordBody::Commit(commit) if commit.parents.len() > MAX_PARENTS => {
                Err(Invalid::Content("it has too many parents"))
            }
            RecordBody::Commit(commit) if !commit.stripes.iter().all(|s| s.fits(vault.code)) => {
                Err(Invalid::Content(
                    "one of its stripes does not fit the vault's code",
                ))
            }
            RecordBody::Access(_) if record.signer::<UserId>() != vault.owner => {
                Err(Invalid::Signer("the vault's owner"))
            }
            RecordBody::Commit(commit)
                if commit.needs_owner() && record.signer::<UserId>() != vault.owner =>
            {
                Err(Invalid::Signer("the vault's owner"))
            }
            _ => Ok(Checked { id, record }),
        }
    }
}

/// A well-formed record of one vault. If it is an access record, the owner signed it.
#[derive(Clone, Debug)]
pub struct Checked {
    pub id: RecordId,
    record: Verified<Record>,
}

impl Checked {
    pub fn author(&self) -> UserId {
        self.record.signer()
    }

    pub fn commit(&self) -> Option<&Commit> {
        match &self.record.body {
            RecordBody::Commit(commit) => Some(commit),
            _ => None,
        }
    }

    pub fn access(&self) -> Option<&Access> {
        match &self.record.body {
            RecordBody::Access(access) => Some(access),
            _ => None,
        }
    }

    /// Sorting by this puts every record after those that it depends on.
    pub fn order(&self) -> (u64, RecordId) {
        (self.commit().map_or(0, |commit| commit.height), self.id)
    }
}

impl Deref for Checked {
    type Target = Verified<Record>;

    fn deref(&self) -> &Verified<Record> {
        &self.record
    }
}
