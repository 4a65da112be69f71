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
    id::NodeId,
    net::CallError,
    wire::{Denial, TtpOp, TtpReply},
};

use super::{contact, storage_key, succession};
use crate::{
    node::{Holder, Node},
    repair::Holdings,
    store::{Store, sealed_key::KeyFault},
    tpm::{Tpm, TpmError},
    worker::Worker,
};

fn worker(node: &Node) -> Worker<'_> {
    let timers = node.session.timers();
    Worker {
        name: "attest",
        wake: &node.membership.attest,
        patience: timers.reattest.min(timers.offline),
    }
}

/// Attests until the TTP admits this node, then opens its store. If that needs the operator, it
/// gives up, unless the node stays up.
pub async fn join(node: &Arc<Node>, tpm: &Tpm) -> Result<Arc<Holder>> {
    let outcome = Mutex::new(None);
    let attempt = || async {
        node.folder.anchor().check()?;
        let (id, approval) = match attest(node, tpm).await {
            Ok(admission) => admission,
            Err(error) => return Err(diagnose(node, tpm, error).await),
        };
        // This node may have acknowledged a newer placement in its last run than gossip has told
        // it of in this one, and must not serve under an older.
        contact::pull_from_ttp(node)
            .await
            .context("cannot fetch the TTP's facts")?;
        let opened = open_store(node, tpm, id, &approval).await;
        *outcome.lock() = Some(match opened {
            Ok(holder) => Ok(holder),
            Err(error) => {
                *node.membership.certificate.lock() = None;
                let told = anyhow!(storage_key::report(node, &error));
                if node.stays_up() || storage_key::may_pass(&error) {
                    return Err(told);
                }
                Err(told)
            }
        });
        Ok(None)
    };
    worker(node).run(attempt).await;
    outcome
        .into_inner()
        .context("attestation ended without a result")?
}

/// Reports what is wrong with the TPM or the sealed key, which must not wait for a TTP's approval.
async fn diagnose(node: &Node, tpm: &Tpm, error: anyhow::Error) -> anyhow::Error {
    if error.is::<TpmError>() {
        storage_key::report(node, &error);
        return error;
    }
    match storage_key::fault(node, tpm).await {
        None => storage_key::clear_report(node),
        Some(KeyFault::Tpm(_)) => {}
        Some(fault) => {
            let told = storage_key::report(node, &fault.into());
            return anyhow!("{told}. Besides, {error:#}");
        }
    }
    error
}

async fn open_store(
    node: &Node,
    tpm: &Tpm,
    id: NodeId,
    approval: &Approval,
) -> Result<Arc<Holder>> {
    let key = storage_key::open(node, tpm, approval).await?;
    let (folder, limits) = (node.folder.anchor().clone(), node.config.storage.clone());
    let store = tokio::task::spawn_blocking(move || Store::open_in(&folder, key, &limits));
    let store = Arc::new(store.await??);
    // A small store is seen in this one step. The watcher goes on with the rest, and meets any error again.
    let first_look = store.run(|store| store.watch(Duration::ZERO)).await;
    let holder = Holder {
        id,
        store,
        holdings: Holdings::default(),
    };
    for vault in first_look.unwrap_or_default().suspects {
        holder.holdings.suspect_rot(vault);
    }
    tracing::info!(%id, "admitted");
    storage_key::clear_report(node);
    let holder = node.holder.get_or_init(|| Arc::new(holder)).clone();
    node.membership.beat.notify_one();
    Ok(holder)
}

pub async fn keep_attesting(node: Arc<Node>, tpm: Tpm) {
    let woken = node.membership.attest.notified();
    let _ = tokio::time::timeout(node.session.timers().reattest, woken).await;
    // Clearing a TPM voids its saved keys, so it shows first as a failed attestation.
    let has_failed = AtomicBool::new(false);
    let step = || async {
        let admitted = attest(&node, &tpm).await;
        if admitted.as_ref().is_err_and(|error| error.is::<TpmError>()) {
            has_failed.store(true, Relaxed);
        } else if has_failed.load(Relaxed) {
            let kept = storage_key::keep_sealed(&node, &tpm, admitted.as_ref().ok()).await;
            match (kept, &admitted) {
                (Err(error), Err(first)) => bail!("{error:#}: {first:#}"),
                (kept, _) => kept?,
            }
            storage_key::clear_report(&node);
            has_failed.store(false, Relaxed);
        }
        admitted?;
        node.membership.beat.notify_one();
        Ok::<Option<Duration>, anyhow::Error>(Some(node.session.timers().reattest))
    };
    worker(&node).run(step).await;
}

async fn attest(node: &Node, tpm: &Tpm) -> Result<(NodeId, Approval)> {
    let identity = tpm.identity().await?;
    let id = identity.node_id()?;
    let ask = async |op| match node.session.ask_ttp(op).await {
        Ok(reply) => Ok(reply),
        Err(CallError::Denied(Denial::Refused(refusal))) => {
            if refusal.proves_tpm() || *refusal == Refusal::Banned {
                *node.membership.certificate.lock() = None;
            }
            *node.condition.refusal.lock() = Some((*refusal).clone());
            bail!("the TTP refused node {id}: {}", Denial::Refused(refusal))
        }
        Err(CallError::Denied(denial @ Denial::Recovering(reign))) => {
            succession::testify(node, id, reign).await?;
            bail!(denial)
        }
        Err(error) => Err(error).context("cannot attest to the TTP"),
    };
    let TtpReply::Challenge(challenge) = ask(TtpOp::Identify(identity.into())).await? else {
        bail!(CallError::WRONG_REPLY)
    };
    let binding = Binding {
        network: node.network.root,
        peer: node.session.caller.endpoint.peer(),
    };
    let evidence = tpm.answer(&challenge, binding).await?;
    let TtpReply::Admitted {
        certificate,
        approval,
    } = ask(TtpOp::Prove(evidence.into())).await?
    else {
        bail!(CallError::WRONG_REPLY)
    };
    let certificate = node.session.directory().network().endorsed(certificate)?;
    *node.membership.ttp_time.lock() = Some((certificate.issued, Instant::now()));
    *node.membership.certificate.lock() = Some(certificate);
    *node.condition.refusal.lock() = None;
    Ok((id, approval))
}
