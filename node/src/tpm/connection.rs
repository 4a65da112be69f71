//! Connections to the TPM, and the small steps that every kind of job shares.
//!
//! Dropping a connection flushes what it loaded. Without a resource manager, whatever a killed
//! process loaded stays in the TPM's few slots, so it is swept out before the first job.

use std::collections::BTreeSet;
use std::ops::RangeInclusive;

use shardkeep_protocol::attest::Bank;
use tss_esapi::constants::CapabilityType;
use tss_esapi::handles::{KeyHandle, TpmHandle};
use tss_esapi::interface_types::algorithm::HashingAlgorithm;
use tss_esapi::interface_types::resource_handles::Hierarchy;
use tss_esapi::interface_types::session_handles::AuthSession;
use tss_esapi::structures::{CapabilityData, PcrSelectionList, PcrSlot, Public};
use tss_esapi::{Context, Error, TctiNameConf, WrapperErrorKind};

use super::error::{TpmError, failed};

const TRANSIENT_OBJECTS: RangeInclusive<u32> = 0x8000_0000..=0x80ff_ffff;
/// Asking from the first HMAC session lists the loaded policy sessions too.
const LOADED_SESSIONS: RangeInclusive<u32> = 0x0200_0000..=0x03ff_ffff;

/// What a TPM's answer is called when it is not of the kind that was asked for.
pub const UNEXPECTED: Error = Error::WrapperError(WrapperErrorKind::WrongValueFromTpm);

pub struct Connector {
    name: String,
    tcti: TctiNameConf,
    may_hold_leftovers: bool,
}

impl Connector {
    pub fn new(name: &str) -> Result<Self, TpmError> {
        let tcti = name.parse().map_err(|_| TpmError::BadTcti(name.into()))?;
        Ok(Self {
            name: name.into(),
            tcti,
            may_hold_leftovers: true,
        })
    }

    pub fn with<T>(
        &mut self,
        job: impl FnOnce(&mut Context) -> Result<T, TpmError>,
    ) -> Result<T, TpmError> {
        let mut context = Context::new(self.tcti.clone())
            .map_err(|_| TpmError::Unreachable(self.name.clone()))?;
        if self.may_hold_leftovers {
            sweep(&mut context).map_err(failed("list its loaded objects"))?;
        }
        let result = job(&mut context);
        self.may_hold_leftovers = result.is_err();
        result
    }
}

/// A resource manager shows each connection only its own handles, so this harms no other user.
fn sweep(context: &mut Context) -> tss_esapi::Result<()> {
    for range in [TRANSIENT_OBJECTS, LOADED_SESSIONS] {
        for handle in handles(context, range)? {
            // tss-esapi reports an error for a policy session even though it has flushed it. A
            // slot that really stays taken fails the job, with the TPM's own message.
            let _ = context
                .tr_from_tpm_public(handle)
                .and_then(|loaded| context.flush_context(loaded));
        }
    }
    Ok(())
}

/// The handles in use within `range`. Asking first spares the C library's complaints on stderr.
pub fn handles(
    context: &mut Context,
    range: RangeInclusive<u32>,
) -> tss_esapi::Result<Vec<TpmHandle>> {
    match context
        .get_capability(CapabilityType::Handles, *range.start(), 64)?
        .0
    {
        CapabilityData::Handles(list) => Ok(list
            .iter()
            .copied()
            .filter(|&handle| range.contains(&handle.into()))
            .collect()),
        _ => Err(UNEXPECTED),
    }
}

/// Derives a key from a hierarchy's seed: the same template always gives the same key.
pub fn primary(
    context: &mut Context,
    hierarchy: Hierarchy,
    template: Public,
) -> tss_esapi::Result<(KeyHandle, Public)> {
    let key = context.execute_with_session(Some(AuthSession::Password), |context| {
        context.create_primary(hierarchy, template, None, None, None, None)
    })?;
    Ok((key.key_handle, key.out_public))
}

pub fn algorithm(bank: Bank) -> HashingAlgorithm {
    match bank {
        Bank::Sha1 => HashingAlgorithm::Sha1,
        Bank::Sha256 => HashingAlgorithm::Sha256,
        Bank::Sha384 => HashingAlgorithm::Sha384,
        Bank::Sha512 => HashingAlgorithm::Sha512,
    }
}

pub fn pcr_list<'a>(
    banks: impl IntoIterator<Item = (&'a Bank, &'a BTreeSet<u8>)>,
) -> tss_esapi::Result<PcrSelectionList> {
    let mut list = PcrSelectionList::builder();
    for (&bank, pcrs) in banks {
        let slot = |&pcr: &u8| match pcr {
            0..24 => PcrSlot::try_from(1u32 << pcr),
            _ => Err(Error::WrapperError(WrapperErrorKind::InvalidParam)),
        };
        let slots = pcrs.iter().map(slot).collect::<Result<Vec<_>, _>>()?;
        list = list.with_selection(algorithm(bank), &slots);
    }
    list.build()
}
