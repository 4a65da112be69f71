//! Whether the sealed storage key belongs to this TPM and this network. It is loaded, never opened.

use std::{fs, path::Path};

use shardkeep_protocol::{attest::ApprovalPublic, file::show};

use super::{Check, Finding, tpm::with_retries};
use crate::{
    store::{
        SET_ASIDE,
        sealed_key::{self, KeyFault},
    },
    tpm::{Tpm, TpmError},
};

const CHECK: Check = Check("sealed key");

/// `tpm` is `None` if it does not answer, and `approver` if no node of the network does.
pub(super) async fn examine(
    folder: &Path,
    tpm: Option<&Tpm>,
    approver: Option<ApprovalPublic>,
) -> Vec<Finding> {
    let key = key(folder, tpm, approver).await;
    [key].into_iter().chain(set_aside(folder)).collect()
}

async fn key(folder: &Path, tpm: Option<&Tpm>, approver: Option<ApprovalPublic>) -> Finding {
    let name = sealed_key::fingerprint(folder).map(|name| format!(" {name}"));
    let name = format!("the storage key{}", name.unwrap_or_default());
    let fail =
        |fault: KeyFault| CHECK.fail(format!("{name} does not open: {fault}"), fault.remedy());
    let (sealed, tpm) = match (sealed_key::read(folder), tpm) {
        (Err(fault), _) => return fail(fault),
        (Ok(None), _) => {
            return CHECK.ok("there is none yet; the node makes one when it is admitted");
        }
        (Ok(Some(_)), None) => {
            let advice = "run this again once the TPM answers";
            return CHECK.warn(format!("{name} cannot be checked"), advice);
        }
        (Ok(Some(sealed)), Some(tpm)) => (sealed, tpm),
    };
    let check =
        async || -> Result<(), TpmError> { tpm.check_sealed(sealed.clone(), approver).await };
    match (with_retries(check).await, approver) {
        (Err(error), _) => fail(error.into()),
        (Ok(()), Some(_)) => CHECK.ok(format!("{name} belongs to this TPM and this network")),
        (Ok(()), None) => CHECK.warn(
            format!("{name} belongs to this TPM, but its network cannot be checked"),
            "run this again once the swarm answers",
        ),
    }
}

fn set_aside(folder: &Path) -> Option<Finding> {
    let mut entries = fs::read_dir(folder).ok()?.flatten();
    let old = entries.find(|entry| entry.file_name().to_string_lossy().starts_with(SET_ASIDE))?;
    Some(Check("old store").warn(
        format!("{} takes room, and nothing reads it", show(&old.path())),
        "delete it once `shardkeep status` shows every vault healthy",
    ))
}
