//! What can go wrong between a node and its TPM.

use std::io;
use std::path::PathBuf;
use std::time::Duration;

use shardkeep_protocol::attest::{Bank, Refusal};
use tss_esapi::constants::response_code::Tss2ResponseCodeKind;

#[derive(Debug, thiserror::Error)]
pub enum TpmError {
    #[error(
        "{0:?} is not a TCTI; write device:PATH, swtpm:host=HOST,port=PORT, mssim:... or tabrmd:..."
    )]
    BadTcti(String),
    #[error(
        "cannot reach the TPM at {0:?}; check that it exists and that this user may open it (on most systems, the group tss)"
    )]
    Unreachable(String),
    #[error("cannot read the {what} {path:?}: {error}")]
    File {
        what: &'static str,
        path: PathBuf,
        error: io::Error,
    },
    #[error("cannot use {path:?}: {refusal}")]
    Certificate { path: PathBuf, refusal: Refusal },
    #[error("the TPM could not {action}: {error}")]
    Command {
        action: &'static str,
        error: tss_esapi::Error,
    },
    #[error("the TPM's own output fails the checks: {0}")]
    Output(Refusal),
    #[error("the TPM has no active {0} PCR bank")]
    MissingBank(Bank),
    #[error("the PCRs kept changing while the TPM was using them")]
    PcrsKeptMoving,
    #[error("the storage key is sealed in format {0}, which needs a newer version of this program")]
    SealVersion(u8),
    #[error("the storage key was sealed by another TPM, or this one has been cleared since")]
    OtherTpm,
    #[error("the storage key was sealed for another network's approval key")]
    OtherApprover,
    #[error("the approval is not signed by this network's approval key")]
    ForgedApproval,
    #[error("the storage key stays sealed: this boot's measurements are not the approved ones")]
    StateNotApproved,
    #[error("the TPM has too many requests waiting")]
    Busy,
    #[error("the TPM did not answer within {0:?}")]
    TimedOut(Duration),
    #[error("the thread that talks to the TPM is not running")]
    Stopped,
}

impl TpmError {
    pub(super) fn response(&self) -> Option<Tss2ResponseCodeKind> {
        match self {
            TpmError::Command {
                error: tss_esapi::Error::Tss2Error(code),
                ..
            } => code.kind(),
            _ => None,
        }
    }
}

/// Names what a failed command was for, as in "the TPM could not {action}".
pub(super) fn failed(action: &'static str) -> impl Fn(tss_esapi::Error) -> TpmError + Copy {
    move |error| TpmError::Command { action, error }
}
