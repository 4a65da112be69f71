//! What can go wrong between a node and its TPM.

use std::io;
use std::path::PathBuf;
use std::time::Duration;

use shardkeep_protocol::attest::{Bank, Refusal};
use tss_esapi::constants::response_code::{Tss2ResponseCode, Tss2ResponseCodeKind};

/// The action that fails when the TPM has found fault with a sealed key of its own.
pub(super) const LOAD_DAMAGED: &str = "load the sealed storage key, whose file is damaged";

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
    #[error("the TPM could not {action}: {}", describe(*.error))]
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
            TpmError::Command { error, .. } => response(*error),
            _ => None,
        }
    }

    pub(crate) fn is_damaged_key(&self) -> bool {
        matches!(self, TpmError::Command { action, .. } if *action == LOAD_DAMAGED)
    }
}

/// The whole `TSS2_RC`. tss-esapi gives it away only as text.
fn code(error: tss_esapi::Error) -> Option<u32> {
    let text = match error {
        tss_esapi::Error::Tss2Error(Tss2ResponseCode::FormatZero(code)) => code.to_string(),
        tss_esapi::Error::Tss2Error(Tss2ResponseCode::FormatOne(code)) => code.to_string(),
        _ => return None,
    };
    u32::from_str_radix(text.rsplit_once("0x")?.1, 16).ok()
}

/// The code, if the TPM gave it or a resource manager in its name. tss-esapi takes the codes of
/// the C library's layers for the TPM's too.
fn tpm_code(error: tss_esapi::Error) -> Option<u32> {
    code(error).filter(|code| matches!(code >> 16, 0 | 11 | 12))
}

/// What the TPM answered, if that has a name.
pub(super) fn response(error: tss_esapi::Error) -> Option<Tss2ResponseCodeKind> {
    Tss2ResponseCode::from(tpm_code(error)?).kind()
}

/// Whether the TPM refused a parameter of the command, which it will do again.
pub(super) fn is_bad_parameter(error: tss_esapi::Error) -> bool {
    const FORMAT_ONE_PARAMETER: u32 = 0xc0;
    tpm_code(error).is_some_and(|code| code & FORMAT_ONE_PARAMETER == FORMAT_ONE_PARAMETER)
}

/// Whether the TPM answered with a code that the specification does not give it.
pub(super) fn is_vendors(error: tss_esapi::Error) -> bool {
    let kind = response(error);
    tpm_code(error).is_some()
        && matches!(kind, None | Some(Tss2ResponseCodeKind::TpmVendorSpecific))
}

/// Whether the TPM answered, and tss-esapi or the C library's parsers refused the answer.
pub(super) fn is_not_understood(error: tss_esapi::Error) -> bool {
    matches!(error, tss_esapi::Error::WrapperError(_))
        || code(error).is_some_and(|code| matches!(code >> 16, 8 | 9))
}

fn describe(error: tss_esapi::Error) -> String {
    match (code(error), response(error)) {
        (None, _) => error.to_string(),
        (Some(code), Some(_)) => format!("{error} (code {code:#x})"),
        (Some(code), None) => format!("error code {code:#x}"),
    }
}

/// Names what a failed command was for, as in "the TPM could not {action}".
pub(super) fn failed(action: &'static str) -> impl Fn(tss_esapi::Error) -> TpmError + Copy {
    move |error| TpmError::Command { action, error }
}
