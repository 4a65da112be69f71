//! Connections to the TPM, and the small steps that every kind of job shares.
//!
//! Dropping a connection flushes what it loaded. Without a resource manager, whatever a killed
//! process loaded stays in the TPM's few slots, so it is swept out before the first job.

use std::collections::BTreeSet;

use shardkeep_protocol::attest::Bank;
use tss_esapi::handles::KeyHandle;
use tss_esapi::interface_types::algorithm::HashingAlgorithm;
use tss_esapi::interface_types::resource_handles::Hierarchy;
use tss_esapi::interface_types::session_handles::AuthSession;
use tss_esapi::structures::{PcrSelectionList, PcrSlot, Public};
use tss_esapi::{Context, Error, TctiNameConf, WrapperErrorKind};

use super::error::TpmError;
use super::handles;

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
        let mut context = self.connect()?;
        if self.may_hold_leftovers {
            // The job may well find room, whatever keeps the TPM from listing them.
            let leftovers = handles::leftovers(&mut context).unwrap_or_default();
            drop(context);
            handles::flush(&self.tcti, &leftovers);
            context = self.connect()?;
        }
        let result = job(&mut context);
        self.may_hold_leftovers = result.is_err();
        result
    }

    fn connect(&self) -> Result<Context, TpmError> {
        Context::new(self.tcti.clone()).map_err(|_| TpmError::Unreachable(self.name.clone()))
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
