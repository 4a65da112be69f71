//! The node's side of attestation. The store opens only after the first one has succeeded, because
//! only then does the node have the approval that makes its TPM release the storage key.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use anyhow::{Context, Result, bail};
use parking_lot::Mutex;
use shardkeep_protocol::{
    attest::{Approval, Binding, Refusal},
    cipher::Secret,
    id::NodeId,
    net::CallError,
    wire::{Denial, TtpOp, TtpReply},
};

use super::{contact, succession};
use crate::{
    node::{Holder, Node},
    repair::Holdings,
    store::Store,
    tpm::Tpm,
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

/// Attests until the TTP admits this node, then opens its store. A node that stays up keeps trying.
pub async fn join(node: &Arc<Node>, tpm: &Tpm) -> Result<Arc<Holder>> {
    loop {
        match join_once(node, tpm).await {
            Err(error) if node.stays_up() => {
                tracing::error!("{error:#}");
                *node.condition.store.lock() = Some(format!("{error:#}"));
                tokio::time::sleep(worker(node).patience).await;
            }
            outcome => {
                *node.condition.store.lock() = None;
                return outcome;
            }
        }
    }
}

async fn join_once(node: &Arc<Node>, tpm: &Tpm) -> Result<Arc<Holder>> {
    let admitted = Mutex::new(None);
    let attempt = || async {
        node.folder.anchor().check()?;
        let admission = attest(node, tpm).await?;
        // This node may have acknowledged a newer placement in its last run than gossip has told
        // it of in this one, and must not serve under an older.
        contact::pull_from_ttp(node)
            .await
            .context("cannot fetch the TTP's facts")?;
        *admitted.lock() = Some(admission);
        Ok(None)
    };
    worker(node).run(attempt).await;
    let (id, approval) = admitted
        .into_inner()
        .context("attestation ended without a result")?;
    let key = storage_key(node, tpm, &approval).await?;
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
    let holder = node.holder.get_or_init(|| Arc::new(holder)).clone();
    node.membership.beat.notify_one();
    Ok(holder)
}

pub async fn keep_attesting(node: Arc<Node>, tpm: Tpm) {
    let woken = node.membership.attest.notified();
    let _ = tokio::time::timeout(node.session.timers().reattest, woken).await;
    let step = || async {
        attest(&node, &tpm).await?;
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

/// A new key, too, is read back from the TPM, so nothing is stored under a key that cannot be.
async fn storage_key(node: &Node, tpm: &Tpm, approval: &Approval) -> Result<Secret> {
    let approver = node.session.directory().network().charter.approval;
    let kept = node.folder.sealed_key()?;
    let sealed = match &kept {
        Some(sealed) => sealed.clone(),
        None => tpm.seal(&approver, Secret::random().expose()).await?,
    };
    let key = tpm
        .unseal(&sealed, &approver, approval)
        .await
        .context("the storage key does not open")?;
    if kept.is_none() {
        node.folder.keep_sealed_key(&sealed)?;
    }
    node.folder.remember_sealed_key(&sealed);
    Ok(Secret::new(*key))
}
