//! Getting the storage key from the TPM, keeping it sealed, and saying why when that fails.

use anyhow::{Error, Result, ensure};
use shardkeep_protocol::{
    attest::{Approval, ApprovalPublic},
    cipher::Secret,
    file::show,
    id::NodeId,
    net::diagnosis::STORE_SHUT,
};

use super::Attester;
use crate::{
    store::sealed_key::{self, KeyFault},
    tpm::{SealedKey, TpmError},
};

impl Attester {
    fn approver(&self) -> ApprovalPublic {
        self.session.directory().network().charter.approval
    }

    /// The store's key, or a new one for a new store.
    pub(super) async fn open_key(&self, approval: &Approval) -> Result<Secret> {
        let Some(sealed) = sealed_key::read(self.folder.path())? else {
            let key = Secret::random();
            let sealed = self.seal(approval, &key).await?;
            self.folder.keep_sealed_key(&sealed)?;
            self.folder.remember_sealed_key(&sealed);
            return Ok(key);
        };
        let key = self.tpm.unseal(&sealed, &self.approver(), approval).await;
        let key = Secret::new(*key.map_err(KeyFault::from)?);
        self.folder.remember_sealed_key(&sealed);
        Ok(key)
    }

    /// The key is read back from the TPM, so nothing is stored under a key that cannot be.
    async fn seal(&self, approval: &Approval, key: &Secret) -> Result<SealedKey, KeyFault> {
        let approver = self.approver();
        let sealed = self.tpm.seal(&approver, key.expose()).await;
        let sealed = sealed.map_err(KeyFault::Tpm)?;
        let opened = self.tpm.unseal(&sealed, &approver, approval).await;
        opened.map(|_| sealed).map_err(KeyFault::Tpm)
    }

    /// What is wrong with the key on disk, as far as can be told without an approval.
    pub(super) async fn key_fault(&self) -> Option<KeyFault> {
        let checked = sealed_key::check(self.folder.path(), &self.tpm, Some(self.approver()));
        checked.await.err()
    }

    /// A TPM that is cleared under a running node leaves the only copy of the key in memory. It is
    /// sealed again, but only in the same TPM, which the TTP has just `admitted`.
    pub(super) async fn keep_key_sealed(
        &self,
        admitted: Option<&(NodeId, Approval)>,
    ) -> Result<()> {
        let (Some(holder), Some(sealed)) = (self.membership.holder(), self.folder.remembered_key())
        else {
            return Ok(());
        };
        match self.tpm.check_sealed(sealed, None).await {
            Err(TpmError::OtherTpm) => {}
            checked => return Ok(checked?),
        }
        *self.membership.store_fault.lock() = Some(
            "its TPM was cleared or replaced, and its storage key is only in memory; keep it running \
             until it has attested and sealed the key again, or drain it"
                .into(),
        );
        let Some((id, approval)) = admitted else {
            anyhow::bail!("the TPM was cleared, and the storage key is not sealed again yet");
        };
        ensure!(*id == holder.id, "the TPM has been replaced by another");
        let sealed = self.seal(approval, holder.store.key()).await?;
        self.folder.replace_sealed_key(&sealed)?;
        tracing::warn!("the TPM was cleared; the storage key has been sealed again");
        Ok(())
    }

    /// Publishes why the store is not open, and returns that with its remedy.
    pub(super) fn report_store_fault(&self, error: &Error) -> String {
        let fault = error.downcast_ref::<KeyFault>();
        let cause = match fault {
            Some(fault) => format!("the storage key does not open: {fault}"),
            None => format!("{error:#}"),
        };
        let remedy = match (fault, self.is_appliance) {
            (Some(fault), true) if fault.is_final() => self.appliance_remedy(),
            (Some(fault), _) => fault.remedy().into(),
            (None, true) => "check the machine's TPM and its disk".into(),
            (None, false) => "`shardkeep-node doctor` may say more".to_owned(),
        };
        // Anyone may ask for it, so it names files only within the data folder.
        let within = format!("{}/", show(self.folder.path()).trim_end_matches('/'));
        let public = format!("{STORE_SHUT}: {}; {remedy}", cause.replace(&within, ""));
        if may_pass(error) {
            *self.membership.tpm_fault.lock() = Some(public);
        } else {
            *self.membership.store_fault.lock() = Some(public);
            *self.membership.tpm_fault.lock() = None;
        }
        format!("{cause}; {remedy}")
    }

    fn appliance_remedy(&self) -> String {
        match sealed_key::fingerprint(self.folder.path()) {
            Ok(fingerprint) => format!(
                "put a swapped disk back in its own machine, or else erase its shards: add \
                 `discard_store = \"{fingerprint}\"` to settings.toml on the boot disk, and restart"
            ),
            Err(error) => KeyFault::Unreadable(error).remedy().into(),
        }
    }

    pub(super) fn clear_store_fault(&self) {
        *self.membership.store_fault.lock() = None;
        *self.membership.tpm_fault.lock() = None;
    }
}

/// Whether `error` is a fault of the TPM, which says nothing of the key and may pass.
pub(super) fn may_pass(error: &Error) -> bool {
    error.is::<TpmError>() || matches!(error.downcast_ref(), Some(KeyFault::Tpm(_)))
}
