//! A vault as programs see it: what it is, its log and its catalogue.

use std::{collections::BTreeSet, sync::Arc};

use shardkeep_protocol::{
    cipher::Secret,
    id::{KeyId, NodeId, VaultId},
    log::Right,
    net::Session,
    placement::{Descriptor, Placement},
    stripe::Code,
};

use super::{
    catalogue::{Catalogue, Transaction},
    client::Client,
};
use crate::{
    Result,
    catalogue::{LogEntry, VaultCopy},
    content::{Content, Extent},
    log::View,
};

/// An owner's tree of files, with every version of each. Clones are cheap, and share their state.
///
/// Get one from [`Client::open`] or [`Client::create_vault`]. A method that changes the vault
/// returns once the change is durable, and a read sees every change that had returned before it began.
///
/// A revocation or a new plan moves a vault to a new copy. Reads and writes follow it there by
/// themselves, while [`Vault::id`] and the like keep describing the copy that was opened.
#[derive(Clone)]
pub struct Vault {
    pub(super) client: Client,
    pub(super) copy: VaultCopy,
}

/// What it is, and its log.
impl Vault {
    /// The client that opened it.
    pub fn client(&self) -> &Client {
        &self.client
    }

    /// That client's session with the swarm.
    pub fn session(&self) -> &Session {
        self.client.session()
    }

    /// The id of this copy.
    pub fn id(&self) -> VaultId {
        self.copy.id()
    }

    /// The name that its owner gave it, or else the start of its id.
    pub fn name(&self) -> String {
        self.copy.log.name()
    }

    /// What is fixed about this copy, such as its owner.
    pub fn descriptor(&self) -> &Descriptor {
        self.copy.descriptor()
    }

    /// Its numbers of data and parity shards.
    pub fn code(&self) -> Code {
        self.copy.code()
    }

    /// The latest placement that this client knows.
    pub fn placement(&self) -> Arc<Placement> {
        self.copy.holders.placement()
    }

    /// Whether the user owns it.
    pub fn is_own(&self) -> bool {
        self.copy.log.is_own()
    }

    /// What the user may do, by the log as last read.
    pub fn right(&self) -> Option<Right> {
        self.copy.log.right()
    }

    /// One of the vault's keys, if this user has been given it.
    pub fn key(&self, id: KeyId) -> Result<Secret> {
        self.copy.log.key(id)
    }

    /// The copy that has taken this one's place, or else this one. Its log has just been read.
    pub async fn current(&self) -> Result<Vault> {
        Ok(self.client.vault(self.copy.current().await?))
    }

    /// Reads the log. The result holds every record acknowledged before the call.
    pub async fn read_log(&self) -> Result<Arc<View>> {
        self.copy.log.read_log().await
    }

    /// The log as last read or written.
    pub fn view(&self) -> Arc<View> {
        self.copy.log.view()
    }

    /// The holders that writes since the last call went without. They catch up by themselves.
    pub fn take_skipped(&self) -> BTreeSet<NodeId> {
        self.copy.holders.take_skipped()
    }

    /// Tells the TTP of the nodes that were dead or lied. It gives up quickly and never fails.
    pub async fn report_faults(&self) {
        self.copy.holders.report_faults().await
    }
}

/// Its catalogue and content, for programs that need more than whole files.
impl Vault {
    /// The catalogue with every change that was acknowledged before this call.
    pub async fn catalogue(&self) -> Result<Catalogue> {
        Ok(Catalogue::new(&self.client, self.copy.catalogue().await?))
    }

    /// Begins a change, and returns the catalogue to base it on.
    pub async fn begin(&self) -> Result<(Catalogue, Transaction)> {
        let (reader, writer) = self.copy.begin().await?;
        Ok((Catalogue::new(&self.client, reader), Transaction(writer)))
    }

    /// The last `limit` commits, newest first.
    pub async fn commits(&self, limit: usize) -> Result<Vec<LogEntry>> {
        self.copy.commits(limit).await
    }

    /// The level-0 extents of `content`.
    pub async fn extents(&self, content: &Content) -> Result<Vec<Extent>> {
        self.copy.content.extents(content).await
    }

    /// Fails with [`Error::Quota`] or [`Error::Full`] if `bytes` more of files cannot be stored.
    pub async fn check_space(&self, bytes: u64) -> Result<()> {
        self.copy.content.check_space(bytes).await
    }
}
