//! Getting the storage key from the TPM, keeping it sealed, and saying why when that fails.

use anyhow::{Error, Result, ensure};
use shardkeep_protocol::{
    attest::{Approval, ApprovalPublic},
    cipher::Secret,
    file::show,
    id::NodeId,
    net::diagnosis::STORE_SHUT,
};

use crate::{
    node::Node,
    store::sealed_key::{self, KeyFault},
    tpm::{SealedKey, Tpm, TpmError},
};

fn approver(node: &Node) -> ApprovalPublic {
    node.session.directory().network().charter.approval
}

/// The store's key, or a new one for a new store.
pub async fn open(node: &Node, tpm: &Tpm, approval: &Approval) -> Result<Secret> {
    let Some(sealed) = sealed_key::read(node.folder.path())? else {
        let key = Secret::random();
        let sealed = seal(node, tpm, approval, &key).await?;
        node.folder.keep_sealed_key(&sealed)?;
        node.folder.remember_sealed_key(&sealed);
        return Ok(key);
    };
    let key = tpm.unseal(&sealed, &approver(node), approval).await;
    let key = Secret::new(*key.map_err(KeyFault::from)?);
    node.folder.remember_sealed_key(&sealed);
    Ok(key)
}

/// The key is read back from the TPM, so nothing is stored under a key that cannot be.
async fn seal(
    node: &Node,
    tpm: &Tpm,
    approval: &Approval,
    key: &Secret,
) -> Result<SealedKey, KeyFault> {
    let approver = approver(node);
    let sealed = tpm.seal(&approver, key.expose()).await;
    let sealed = sealed.map_err(KeyFault::Tpm)?;
    let opened = tpm.unseal(&sealed, &approver, approval).await;
    opened.map(|_| sealed).map_err(KeyFault::Tpm)
}

/// What is wrong with the key on disk, as far as can be told without an approval.
pub async fn fault(node: &Node, tpm: &Tpm) -> Option<KeyFault> {
    let checked = sealed_key::check(node.folder.path(), tpm, Some(approver(node)));
    checked.await.err()
}

/// A TPM that is cleared under a running node leaves the only copy of the key in memory. It is
/// sealed again, but only in the same TPM, which the TTP has just `admitted`.
pub async fn keep_sealed(
    node: &Node,
    tpm: &Tpm,
    admitted: Option<&(NodeId, Approval)>,
) -> Result<()> {
    let (Some(holder), Some(sealed)) = (node.holder.get(), node.folder.remembered_key()) else {
        return Ok(());
    };
    match tpm.check_sealed(sealed, None).await {
        Err(TpmError::OtherTpm) => {}
        checked => return Ok(checked?),
    }
    *node.condition.store.lock() = Some(
        "its TPM was cleared or replaced, and its storage key is only in memory; keep it running \
         until it has attested and sealed the key again, or drain it"
            .into(),
    );
    let Some((id, approval)) = admitted else {
        anyhow::bail!("the TPM was cleared, and the storage key is not sealed again yet");
    };
    ensure!(*id == holder.id, "the TPM has been replaced by another");
    let sealed = seal(node, tpm, approval, holder.store.key()).await?;
    node.folder.replace_sealed_key(&sealed)?;
    tracing::warn!("the TPM was cleared; the storage key has been sealed again");
    Ok(())
}

/// Whether `error` is a fault of the TPM, which says nothing of the key and may pass.
pub fn may_pass(error: &Error) -> bool {
    error.is::<TpmError>() || matches!(error.downcast_ref(), Some(KeyFault::Tpm(_)))
}

/// Publishes why the store is not open, and returns that with its remedy.
pub fn report(node: &Node, error: &Error) -> String {
    let fault = error.downcast_ref::<KeyFault>();
    let cause = match fault {
        Some(fault) => format!("the storage key does not open: {fault}"),
        None => format!("{error:#}"),
    };
    let remedy = match (fault, &node.appliance) {
        (Some(fault), Some(_)) if fault.is_final() => appliance_remedy(node),
        (Some(fault), _) => fault.remedy().into(),
        (None, Some(_)) => "check the machine's TPM and its disk".into(),
        (None, None) => "`shardkeep-node doctor` may say more".to_owned(),
    };
    // Anyone may ask for it, so it names files only within the data folder.
    let within = format!("{}/", show(node.folder.path()).trim_end_matches('/'));
    let public = format!("{STORE_SHUT}: {}; {remedy}", cause.replace(&within, ""));
    if may_pass(error) {
        *node.condition.tpm.lock() = Some(public);
    } else {
        *node.condition.store.lock() = Some(public);
        *node.condition.tpm.lock() = None;
    }
    format!("{cause}; {remedy}")
}

fn appliance_remedy(node: &Node) -> String {
    match sealed_key::fingerprint(node.folder.path()) {
        Ok(fingerprint) => format!(
            "put a swapped disk back in its own machine, or else erase its shards: add \
             `discard_store = \"{fingerprint}\"` to settings.toml on the boot disk, and restart"
        ),
        Err(error) => KeyFault::Unreadable(error).remedy().into(),
    }
}

pub fn clear_report(node: &Node) {
    *node.condition.store.lock() = None;
    *node.condition.tpm.lock() = None;
}
