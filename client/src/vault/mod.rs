//! One vault, as far as its nodes are concerned: its log, its stripes and its health.

mod append;
mod capacity;
mod confirm;
mod deletion;
mod diagnosis;
mod history;
mod keyring;
mod lately;
mod lookout;
mod orders;
mod outlook;
mod patience;
mod probe;
mod read;
mod room;
mod salvage;
mod seen;
mod status;
mod succession;
mod upload;
mod view;
mod walk;

use std::{
    collections::{BTreeMap, BTreeSet},
    ops::Range,
    sync::{Arc, Weak},
    time::Duration,
};

use bytes::Bytes;
use parking_lot::Mutex;
use shardkeep_protocol::{
    cipher::Secret,
    id::{KeyId, NodeId, VaultId},
    log::Right,
    net::{CallError, Faults, Session},
    placement::{Descriptor, Placement},
    stripe::{Code, StripeRef},
    wire::{Denial, TtpOp},
};

use self::patience::Laggards;
pub use self::{
    diagnosis::Diagnosis,
    outlook::Outlook,
    salvage::{Remains, Salvaged},
    status::{NodeState, NodeStatus, SlotNumber, Status},
    view::View,
};
pub(crate) use self::{
    history::Commits,
    orders::Unconfirmed,
    probe::{Needs, PROBED_STRIPES},
    succession::Hold,
};
use crate::{Client, Error, Result};

/// Attempts at a read. Between them the client asks for news of nodes that moved or restarted.
const READ_ATTEMPTS: u32 = 3;

#[derive(Clone)]
pub struct Vault(Arc<Inner>);

struct Inner {
    client: Client,
    opened: Arc<Placement>,
    view: Mutex<Arc<View>>,
    /// Those that another user has taken out of lockboxes so far.
    keys: Mutex<BTreeMap<KeyId, Secret>>,
    hold: Mutex<Weak<Hold>>,
    laggards: Laggards,
    lately: lately::Lately,
    /// When it last looked for a later placement.
    looked: Mutex<Option<tokio::time::Instant>>,
    rooms: room::Rooms,
    /// The holders that some acknowledged write did not reach.
    skipped: Mutex<BTreeSet<NodeId>>,
}

impl Vault {
    pub(crate) fn new(client: Client, opened: Arc<Placement>) -> Self {
        let view = Arc::new(View::empty(&opened.vault).cached(client.home(), &opened.vault)).into();
        Self(Arc::new(Inner {
            client,
            opened,
            view,
            keys: Mutex::default(),
            hold: Mutex::default(),
            laggards: Laggards::new(),
            lately: Default::default(),
            looked: Mutex::default(),
            rooms: Default::default(),
            skipped: Mutex::default(),
        }))
    }

    pub fn client(&self) -> &Client {
        &self.0.client
    }

    pub fn session(&self) -> &Session {
        self.client().session()
    }

    pub fn id(&self) -> VaultId {
        self.0.opened.id()
    }

    pub fn descriptor(&self) -> &Descriptor {
        &self.0.opened.vault
    }

    /// Whether this is the copy that has the vault's name, as far as the TTP has told.
    pub(crate) fn is_named(&self) -> bool {
        self.session().directory().is_named(self.descriptor())
    }

    /// Whether `name` is its name, or the start of its id.
    pub(crate) fn goes_by(&self, name: &str) -> bool {
        self.name() == name || (name.len() >= 8 && self.id().to_string().starts_with(name))
    }

    pub fn code(&self) -> Code {
        self.0.opened.code()
    }

    /// The latest placement that this client knows.
    pub fn placement(&self) -> Arc<Placement> {
        self.session().latest(&self.0.opened)
    }

    pub fn is_own(&self) -> bool {
        self.0.opened.vault.owner == self.client().keys().id()
    }

    /// What the user may do, by the log as last read.
    pub fn right(&self) -> Option<Right> {
        let (view, user) = (self.view(), self.client().keys().id());
        [Right::Write, Right::Read, Right::Audit]
            .into_iter()
            .find(|right| view.access.allows(user, *right))
    }

    /// The holders that writes since the last call went without. They catch up by themselves.
    pub fn take_skipped(&self) -> BTreeSet<NodeId> {
        std::mem::take(&mut self.0.skipped.lock())
    }

    /// Tells the TTP of the nodes that were dead or lied. It gives up quickly and never fails.
    pub async fn report_faults(&self) {
        let nodes: Vec<_> = self.session().health.take_faulty().into_iter().collect();
        if !nodes.is_empty() {
            let report = self.session().ask_ttp(TtpOp::Report {
                vault: self.id(),
                nodes,
            });
            let _ = tokio::time::timeout(Duration::from_millis(250), report).await;
        }
    }

    /// Remembers a node that is dead or lying, and hands the error back.
    fn note_fault(&self, node: NodeId, error: CallError) -> CallError {
        if matches!(error, CallError::Net(_) | CallError::Lied(_)) {
            self.session().health.blame(node);
        }
        error
    }

    /// The `wanted` blocks of the `wanted` shards of a stripe, checked.
    pub(crate) async fn gather(
        &self,
        stripe: &StripeRef,
        wanted: &[(usize, Range<u32>)],
    ) -> Result<Vec<Bytes>> {
        self.reading(async |placement| {
            Ok(self.session().gather(&placement, stripe, wanted).await?.0)
        })
        .await
    }

    /// Runs a read, and again after news if too few nodes answered it.
    async fn reading<T, Attempt>(&self, attempt: impl Fn(Arc<Placement>) -> Attempt) -> Result<T>
    where
        Attempt: Future<Output = Result<T>>,
    {
        let mut failures = 0;
        loop {
            let placement = self.placement();
            let outcome = tokio::select! {
                outcome = attempt(placement.clone()) => outcome,
                () = self.superseded(&placement) => continue,
            };
            let shortfall = match outcome {
                Err(Error::Shortfall(shortfall)) => shortfall,
                outcome => return outcome,
            };
            if self.placement().epoch > placement.epoch {
                continue;
            }
            failures += 1;
            refusal(&shortfall.faults, "read")?;
            if failures == READ_ATTEMPTS || has_timed_out(&shortfall.faults) && failures > 1 {
                return Err(shortfall.into());
            }
            tokio::time::sleep(Duration::from_millis(500) * (failures - 1)).await;
            self.client().link().refresh(&[self.id()]).await;
        }
    }
}

/// Fails if the nodes that had anything to say refused this user.
fn refusal(faults: &Faults, action: &'static str) -> Result<()> {
    let denied = |wanted: fn(&Denial) -> bool| {
        faults
            .0
            .values()
            .any(|e| matches!(e, CallError::Denied(d) if wanted(d)))
    };
    if denied(|denial| matches!(denial, Denial::Forbidden)) {
        return Err(Error::NoAccess(action));
    }
    if denied(|denial| matches!(denial, Denial::Sealed)) {
        return Err(Error::Sealed);
    }
    if denied(|denial| matches!(denial, Denial::StaleKey)) {
        return Err(Error::StaleKey);
    }
    if denied(|denial| matches!(denial, Denial::Erased)) {
        return Err(Error::Erased);
    }
    if denied(|denial| matches!(denial, Denial::Unregistered)) {
        return Err(Error::invalid(Denial::Unregistered));
    }
    for fault in faults.0.values() {
        if let CallError::Denied(Denial::Quota(quota)) = fault {
            return Err(Error::Quota(*quota));
        }
    }
    Ok(())
}

fn has_timed_out(faults: &Faults) -> bool {
    use shardkeep_protocol::net::NetError::Silent;
    faults
        .0
        .values()
        .any(|error| matches!(error, CallError::Net(Silent(_))))
}
