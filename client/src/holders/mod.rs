//! The nodes that hold one copy of a vault, and what it takes to hear from a quorum of them: retries,
//! deadlines, receipts and newer placements. The log and the content both stand on this. It has no key
//! of the vault.

mod clock_faults;
mod in_use;
mod placement_watch;
mod read_retries;
mod receipts;
mod recent_receipts;
mod write_deadlines;

use std::{
    collections::BTreeSet,
    sync::{Arc, Weak},
    time::Duration,
};

use parking_lot::Mutex;
use shardkeep_protocol::{
    id::{NodeId, VaultId},
    net::{CallError, Session},
    placement::{Descriptor, Placement},
    stripe::Code,
    wire::TtpOp,
};

pub(crate) use self::{
    clock_faults::concerns_certificates,
    in_use::InUse,
    read_retries::{READ_ATTEMPTS, has_timed_out, refusal},
    receipts::Receipts,
    recent_receipts::FRESH_FOR,
    write_deadlines::FailedAttempt,
};
use self::{recent_receipts::RecentReceipts, write_deadlines::Stragglers};
use crate::connection::Link;

/// The holders of one copy, and what this client has learnt of them. Clones share their state.
#[derive(Clone)]
pub(crate) struct Holders(Arc<Inner>);

struct Inner {
    link: Arc<Link>,
    opened: Arc<Placement>,
    in_use: Mutex<Weak<InUse>>,
    stragglers: Stragglers,
    recent: RecentReceipts,
    /// When it last looked for a later placement.
    looked: Mutex<Option<tokio::time::Instant>>,
    /// The holders that some acknowledged write did not reach.
    skipped: Mutex<BTreeSet<NodeId>>,
}

impl Holders {
    pub(crate) fn new(link: Arc<Link>, opened: Arc<Placement>) -> Self {
        Self(Arc::new(Inner {
            link,
            opened,
            in_use: Mutex::default(),
            stragglers: Stragglers::new(),
            recent: RecentReceipts::default(),
            looked: Mutex::default(),
            skipped: Mutex::default(),
        }))
    }

    pub(crate) fn link(&self) -> &Link {
        &self.0.link
    }

    pub(crate) fn session(&self) -> &Session {
        &self.0.link.session
    }

    pub(crate) fn id(&self) -> VaultId {
        self.0.opened.id()
    }

    pub(crate) fn descriptor(&self) -> &Descriptor {
        &self.0.opened.vault
    }

    pub(crate) fn code(&self) -> Code {
        self.0.opened.code()
    }

    /// The latest placement that this client knows.
    pub(crate) fn placement(&self) -> Arc<Placement> {
        self.session().latest(&self.0.opened)
    }

    /// The holders that writes since the last call went without. They catch up by themselves.
    pub(crate) fn take_skipped(&self) -> BTreeSet<NodeId> {
        std::mem::take(&mut self.0.skipped.lock())
    }

    /// Tells the TTP of the nodes that were dead or lied. It gives up quickly and never fails.
    pub(crate) async fn report_faults(&self) {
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
    pub(crate) fn note_fault(&self, node: NodeId, error: CallError) -> CallError {
        if matches!(error, CallError::Net(_) | CallError::Lied(_)) {
            self.session().health.blame(node);
        }
        error
    }
}
