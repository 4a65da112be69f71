//! Reading an NV index, without needing to understand the TPM's properties or the index's attributes.

use tss_esapi::constants::response_code::Tss2ResponseCodeKind as Response;
use tss_esapi::handles::NvIndexHandle;
use tss_esapi::interface_types::resource_handles::NvAuth;
use tss_esapi::interface_types::session_handles::AuthSession;
use tss_esapi::{Context, Result};

use super::error::response;
use super::handles;

const FIRST_STEP: u16 = 512;

/// `None` if there is no such index, or it is not for the node to read. A passing fault is an
/// error, since the node's id may depend on what the index holds.
pub fn read(context: &mut Context, index: u32) -> Result<Option<Vec<u8>>> {
    let Some(index) = handles::open(context, index)?.map(NvIndexHandle::from) else {
        return Ok(None);
    };
    let mut outcome = read_as(context, NvAuth::Owner, index);
    let refusal = |outcome: &Result<_>| response(*outcome.as_ref().err()?);
    if refusal(&outcome) == Some(Response::NvAuthorization) && is_safe_to_try(context, index) {
        outcome = read_as(context, NvAuth::NvIndex(index), index);
        if refusal(&outcome) == Some(Response::BadAuth) {
            return Ok(None);
        }
    }
    match refusal(&outcome) {
        Some(
            Response::NvAuthorization
            | Response::NvUninitialized
            | Response::NvLocked
            | Response::Attributes,
        ) => Ok(None),
        _ => outcome.map(Some),
    }
}

/// Whether the index takes a password of its own, and a wrong one does not count toward lockout.
fn is_safe_to_try(context: &mut Context, index: NvIndexHandle) -> bool {
    let public = context.nv_read_public(index);
    public.is_ok_and(|(public, _)| public.attributes().auth_read() && public.attributes().no_da())
}

/// Halves its step whenever the TPM says that a read passes the end of its buffer, or of the index,
/// whose size tss-esapi withholds if it does not know an attribute.
fn read_as(context: &mut Context, auth: NvAuth, index: NvIndexHandle) -> Result<Vec<u8>> {
    let (mut bytes, mut step) = (Vec::new(), FIRST_STEP);
    let public = context.nv_read_public(index);
    let size = public.map_or(u16::MAX, |(public, _)| {
        public.data_size().try_into().unwrap_or(u16::MAX)
    });
    while let Ok(offset) = u16::try_from(bytes.len()) {
        step = step.min(size.saturating_sub(offset));
        if step == 0 {
            break;
        }
        let part = context.execute_with_session(Some(AuthSession::Password), |context| {
            context.nv_read(auth, index, step, offset)
        });
        match part {
            Ok(part) if part.is_empty() => break,
            Ok(part) => bytes.extend(part.value()),
            Err(error) => match response(error) {
                Some(Response::NvRange | Response::Value | Response::Size) => step /= 2,
                _ => return Err(error),
            },
        }
    }
    Ok(bytes)
}
