//! The node's side of attestation. The store opens only after the first one has succeeded, because
//! only then does the node have the approval that makes its TPM release the storage key.

use std::{
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::{Duration, Instant},
};

use anyhow::{Context, Result, anyhow, bail};
use parking_lot::Mutex;
use shardkeep_protocol::{
    attest::{Approval, Binding, Refusal},
    cipher::Secret,
    id::{NodeId, VaultId},
    net::{CallError, Session},
    wire::{Denial, TtpOp, TtpReply},
};

use super::{Holder, Membership, storage_key};
use crate::{
    config::StorageConfig,
    store::{Folder, Store, sealed_key::KeyFault},
    tpm::{Tpm, TpmError},
    worker::Worker,
};

/// Proves to the TTP what this machine booted, and opens the store once that is approved.
pub struct Attester {
    pub(super) session: Arc<Session>,
    pub(super) membership: Arc<Membership>,
    pub(super) folder: Arc<Folder>,
    pub(super) tpm: Tpm,
    limits: StorageConfig,
    /// Nobody can run a command on one, so it gives other remedies.
    pub(super) is_appliance: bool,
}

/// A store that has just been opened.
pub struct Admitted {
    pub holder: Holder,
    /// The vaults with files that changed while the node was down.
    pub suspects: Vec<VaultId>,
}

impl Attester {
    pub fn new(
        membership: Arc<Membership>,
        folder: Arc<Folder>,
        tpm: Tpm,
        limits: StorageConfig,
        is_appliance: bool,
    ) -> Self {
        Self {
            session: membership.session.clone(),
            membership,
            folder,
            tpm,
            limits,
            is_appliance,
        }
    }

    /// A node with other work than storing keeps running when its store will not open.
    fn stays_up(&self) -> bool {
        self.is_appliance || self.membership.is_ttp()
    }

    fn worker(&self) -> Worker<'_> {
        let timers = self.session.timers();
        Worker {
            name: "attest",
            wake: &self.membership.attest_due,
            max_backoff: timers.reattest.min(timers.offline),
        }
    }

    /// Attests until the TTP admits this node, then opens its store. If that needs the operator, it
    /// gives up, unless the node stays up.
    pub async fn join(&self) -> Result<Admitted> {
        let outcome = Mutex::new(None);
        let attempt = || async {
            self.folder.anchor().check()?;
            let (id, approval) = match self.attest().await {
                Ok(admission) => admission,
                Err(error) => return Err(self.diagnose(error).await),
            };
            let key = self.open_key(&approval).await;
            // This node may have acknowledged a newer placement in its last run than gossip has told
            // it of in this one, and must not serve under an older.
            // The holder of an appliance may have chosen the key, and could then hide facts from it.
            let tag_key = key.as_ref().ok().filter(|_| !self.is_appliance);
            (self.membership.facts)
                .pull_at_start(&self.session, tag_key)
                .await
                .context("cannot fetch the TTP's facts")?;
            let opened = async { self.open_store(id, key?).await }.await;
            *outcome.lock() = Some(match opened {
                Ok(admitted) => Ok(admitted),
                Err(error) => {
                    *self.membership.certificate.lock() = None;
                    let told = anyhow!(self.report_store_fault(&error));
                    if self.stays_up() || storage_key::may_pass(&error) {
                        return Err(told);
                    }
                    Err(told)
                }
            });
            Ok(None)
        };
        self.worker().run(attempt).await;
        outcome
            .into_inner()
            .context("attestation ended without a result")?
    }

    /// Reports what is wrong with the TPM or the sealed key, which must not wait for a TTP's approval.
    async fn diagnose(&self, error: anyhow::Error) -> anyhow::Error {
        if error.is::<TpmError>() {
            self.report_store_fault(&error);
            return error;
        }
        match self.key_fault().await {
            None => self.clear_store_fault(),
            Some(KeyFault::Tpm(_)) => {}
            Some(fault) => {
                let told = self.report_store_fault(&fault.into());
                return anyhow!("{told}. Besides, {error:#}");
            }
        }
        error
    }

    async fn open_store(&self, id: NodeId, key: Secret) -> Result<Admitted> {
        let (folder, limits) = (self.folder.anchor().clone(), self.limits.clone());
        let store = tokio::task::spawn_blocking(move || Store::open_in(&folder, key, &limits));
        let store = Arc::new(store.await??);
        // A small store is seen in this one step. The watcher goes on with the rest, and meets
        // any error again.
        let first_look = store.run(|store| store.watch(Duration::ZERO)).await;
        tracing::info!(%id, "admitted");
        self.clear_store_fault();
        Ok(Admitted {
            holder: Holder { id, store },
            suspects: Vec::from_iter(first_look.unwrap_or_default().suspects),
        })
    }

    pub async fn keep_attesting(self) {
        let woken = self.membership.attest_due.notified();
        let _ = tokio::time::timeout(self.session.timers().reattest, woken).await;
        // Clearing a TPM voids its saved keys, so it shows first as a failed attestation.
        let has_failed = AtomicBool::new(false);
        let step = || async {
            let admitted = self.attest().await;
            if admitted.as_ref().is_err_and(|error| error.is::<TpmError>()) {
                has_failed.store(true, Relaxed);
            } else if has_failed.load(Relaxed) {
                let kept = self.keep_key_sealed(admitted.as_ref().ok()).await;
                match (kept, &admitted) {
                    (Err(error), Err(first)) => bail!("{error:#}: {first:#}"),
                    (kept, _) => kept?,
                }
                self.clear_store_fault();
                has_failed.store(false, Relaxed);
            }
            admitted?;
            self.membership.beat_soon();
            Ok::<Option<Duration>, anyhow::Error>(Some(self.session.timers().reattest))
        };
        self.worker().run(step).await;
    }

    async fn attest(&self) -> Result<(NodeId, Approval)> {
        let identity = self.tpm.identity().await?;
        let id = identity.node_id()?;
        let ask = async |op| match self.session.ask_ttp(op).await {
            Ok(reply) => Ok(reply),
            Err(CallError::Denied(Denial::Refused(refusal))) => {
                if refusal.proves_tpm() || *refusal == Refusal::Banned {
                    *self.membership.certificate.lock() = None;
                }
                *self.membership.refusal.lock() = Some((*refusal).clone());
                bail!("the TTP refused node {id}: {}", Denial::Refused(refusal))
            }
            Err(CallError::Denied(denial @ Denial::Recovering(term))) => {
                self.membership.hand_in_facts(id, term).await?;
                bail!(denial)
            }
            Err(error) => Err(error).context("cannot attest to the TTP"),
        };
        let TtpReply::Challenge(challenge) = ask(TtpOp::Identify(identity.into())).await? else {
            bail!(CallError::WRONG_REPLY)
        };
        let binding = Binding {
            network: self.session.caller.network,
            peer: self.session.caller.endpoint.peer(),
        };
        let evidence = self.tpm.answer(&challenge, binding).await?;
        let TtpReply::Admitted {
            certificate,
            approval,
        } = ask(TtpOp::Prove(evidence.into())).await?
        else {
            bail!(CallError::WRONG_REPLY)
        };
        let certificate = self.session.directory().network().endorsed(certificate)?;
        *self.membership.ttp_time.lock() = Some((certificate.issued, Instant::now()));
        *self.membership.certificate.lock() = Some(certificate);
        *self.membership.refusal.lock() = None;
        Ok((id, approval))
    }
}
