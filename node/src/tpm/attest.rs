//! The node's side of admission: its identity, and the evidence that answers a challenge.
//!
//! The keys are derived once and reloaded for each answer. Evidence leaves only when its PCR
//! values are the ones that its quote signs, since a TTP evicts a node for anything else.

use std::collections::BTreeSet;
use std::fs;
use std::io;
use std::path::{Path, PathBuf};

use shardkeep_protocol::attest::{
    Bank, Binding, Certificate, Challenge, Credential, Evidence, Identity, MAX_EVENT_LOG,
    MAX_IMA_LOG, Measurements, PcrValue, PublicArea, Quote, Refusal,
};
use shardkeep_protocol::cipher::Secret;
use shardkeep_protocol::file::read_past;
use tss_esapi::Context;
use tss_esapi::handles::KeyHandle;
use tss_esapi::interface_types::resource_handles::Hierarchy;
use tss_esapi::interface_types::session_handles::AuthSession;
use tss_esapi::structures::{Digest, SignatureScheme};
use tss_esapi::traits::Marshall;
use tss_esapi::utils::TpmsContext;

use super::connection::{Connector, UNEXPECTED, pcr_list, primary};
use super::endorsement::{Endorsement, foreign_keys, stored_chain};
use super::error::{TpmError, failed, is_bad_parameter, is_not_understood, is_vendors};
use super::{AkKind, EkKind, PCR_ATTEMPTS, TpmConfig, templates};

/// The most values that one `TPM2_PCR_Read` returns.
const PCRS_PER_READ: usize = 8;

pub struct Attester {
    event_log: PathBuf,
    ima_log: PathBuf,
    certificate: Option<Certificate>,
    intermediates: Vec<Certificate>,
    ek: Option<EkKind>,
    ak: AkKind,
    keys: Option<Keys>,
    /// The persistent handles whose keys the library cannot read, once they are known.
    foreign: Option<Vec<u32>>,
}

struct Keys {
    identity: Identity,
    ek: Endorsement,
    ak: TpmsContext,
}

impl Attester {
    pub fn new(config: &TpmConfig) -> Result<Self, TpmError> {
        // A file may hold the whole chain, starting with the EK's certificate.
        let mut chain = match &config.ek_certificate {
            Some(path) => read_certificates(path)?.into_iter(),
            None => Vec::new().into_iter(),
        };
        let certificate = chain.next();
        let mut intermediates: Vec<_> = chain.collect();
        for path in &config.intermediates {
            intermediates.extend(read_certificates(path)?);
        }
        Ok(Self {
            event_log: config.event_log.clone(),
            ima_log: config.ima_log.clone(),
            certificate,
            intermediates,
            ek: config.ek,
            ak: config.ak,
            keys: None,
            foreign: None,
        })
    }

    /// Comes before a job, while no connection is open.
    pub fn survey(&mut self, connector: &mut Connector) {
        if self.foreign.is_none() {
            self.foreign = foreign_keys(connector);
        }
    }

    pub fn identity(&mut self, context: &mut Context) -> Result<Identity, TpmError> {
        let keys = self.take_keys(context)?;
        Ok(self.keys.insert(keys).identity.clone())
    }

    pub fn answer(
        &mut self,
        context: &mut Context,
        challenge: &Challenge,
        binding: Binding,
    ) -> Result<Evidence, TpmError> {
        let (keys, ak) = self.load_keys(context)?;
        let activation_proof = activate(context, &keys.ek, ak, &challenge.credential)
            .map(|secret| challenge.activation_proof(&secret))
            .map_err(failed("activate the TTP's credential"))?;
        let ak_public = PublicArea::parse(&keys.identity.ak)
            .map_err(TpmError::Output)?
            .key;

        for _ in 0..PCR_ATTEMPTS {
            // In this order, a quote that matches the values shows that nothing was extended
            // while the log was being read.
            let pcrs = challenge
                .selection
                .iter()
                .map(|(&bank, pcrs)| read_pcrs(context, bank, pcrs));
            let pcrs = pcrs.collect::<Result<Vec<_>, _>>()?;
            let event_log = read_log(&self.event_log)?;
            let (quote, signature) =
                quote(context, ak, challenge, &binding).map_err(failed("quote its PCRs"))?;
            match Quote::verify(&ak_public, &quote, &signature, true)
                .and_then(|quote| quote.check_pcrs(&pcrs))
            {
                Ok(()) => {
                    // The kernel logs a file before it extends the PCR, so a log that is read now
                    // covers the quote. Without one, a profile that needs none still admits.
                    let ima_log = challenge.wants_ima().then(|| read_ima_log(&self.ima_log));
                    return Ok(Evidence {
                        activation_proof,
                        quote,
                        signature,
                        binding,
                        pcrs,
                        event_log,
                        ima_log: ima_log.transpose()?.unwrap_or_default(),
                    });
                }
                Err(Refusal::PcrDigest) => {}
                Err(refusal) => return Err(TpmError::Output(refusal)),
            }
        }
        Err(TpmError::PcrsKeptMoving)
    }

    pub fn open_credential(
        &mut self,
        context: &mut Context,
        credential: &Credential,
    ) -> Result<Secret, TpmError> {
        let failed = failed("open the operator's credential");
        let (keys, ak) = self.load_keys(context)?;
        let secret = activate(context, &keys.ek, ak, credential).map_err(failed)?;
        let secret = secret.value().try_into().map_err(|_| failed(UNEXPECTED))?;
        Ok(Secret::new(secret))
    }

    /// If they do not load, the TPM has been reset, and the next job derives them again.
    fn load_keys(&mut self, context: &mut Context) -> Result<(&Keys, KeyHandle), TpmError> {
        let keys = self.take_keys(context)?;
        let ak = context
            .context_load(keys.ak.clone())
            .map_err(failed("load its attestation key"))?;
        Ok((self.keys.insert(keys), ak.into()))
    }

    fn take_keys(&mut self, context: &mut Context) -> Result<Keys, TpmError> {
        if let Some(keys) = self.keys.take() {
            return Ok(keys);
        }
        let no_ek = failed("provide its endorsement key");
        let foreign = self.foreign.as_deref().unwrap_or_default();
        let ek = Endorsement::find(context, self.ek, self.certificate.clone(), foreign)
            .map_err(no_ek)?;
        let mut intermediates = stored_chain(context).map_err(no_ek)?;
        intermediates.retain(|stored| !self.intermediates.contains(stored));
        intermediates.extend(self.intermediates.iter().cloned());
        let (ak_public, ak) =
            derive_ak(context, self.ak).map_err(failed("make an attestation key"))?;
        let identity = Identity {
            ek: ek.public.marshall().map_err(no_ek)?,
            ek_certificate: ek.certificate.clone(),
            intermediates,
            ak: ak_public,
            banks: active_banks(context).map_err(failed("list its PCR banks"))?,
        };
        Ok(Keys { identity, ek, ak })
    }
}

fn derive_ak(context: &mut Context, kind: AkKind) -> tss_esapi::Result<(Vec<u8>, TpmsContext)> {
    let (key, public) = primary(
        context,
        Hierarchy::Endorsement,
        templates::attestation_key(kind)?,
    )?;
    let saved = context.context_save(key.into())?;
    context.flush_context(key.into())?;
    Ok((public.marshall()?, saved))
}

/// Tries each known bank. The TPM's own list of them is of no use: the libraries refuse all of it
/// for one unknown hash, or one selection of an unusual size.
fn active_banks(context: &mut Context) -> tss_esapi::Result<Vec<Bank>> {
    let (mut active, pcrs) = (Vec::new(), (0..24).collect());
    for bank in Bank::ALL {
        match context.pcr_read(pcr_list([(&bank, &pcrs)])?) {
            Ok((.., values)) => active.extend((!values.is_empty()).then_some(bank)),
            Err(error) if is_bad_parameter(error) || is_not_understood(error) => {}
            // A vendor may have its own code for a hash that it lacks, and a better bank is found.
            Err(error) if !active.is_empty() && is_vendors(error) => {}
            Err(error) => return Err(error),
        }
    }
    Ok(active)
}

fn activate(
    context: &mut Context,
    ek: &Endorsement,
    ak: KeyHandle,
    credential: &Credential,
) -> tss_esapi::Result<Digest> {
    let id_object = credential.id_object.clone().try_into()?;
    let seed = credential.encrypted_seed.clone().try_into()?;
    let ek_handle = ek.load(context)?;
    let sessions = (
        Some(AuthSession::Password),
        Some(ek.authorize(context)?),
        None,
    );
    context.execute_with_sessions(sessions, |context| {
        context.activate_credential(ak, ek_handle, id_object, seed)
    })
}

fn quote(
    context: &mut Context,
    ak: KeyHandle,
    challenge: &Challenge,
    binding: &Binding,
) -> tss_esapi::Result<(Vec<u8>, Vec<u8>)> {
    let extra_data = challenge.extra_data(binding).try_into()?;
    let pcrs = pcr_list(&challenge.selection)?;
    let (attest, signature) = context
        .execute_with_session(Some(AuthSession::Password), |context| {
            context.quote(ak, extra_data, SignatureScheme::Null, pcrs)
        })?;
    Ok((attest.marshall()?, signature.marshall()?))
}

fn read_pcrs(
    context: &mut Context,
    bank: Bank,
    pcrs: &BTreeSet<u8>,
) -> Result<Measurements, TpmError> {
    let mut shown = Measurements::new(bank);
    for batch in Vec::from_iter(pcrs.iter().copied()).chunks(PCRS_PER_READ) {
        let (.., values) = pcr_list([(&bank, &batch.iter().copied().collect())])
            .and_then(|list| context.pcr_read(list))
            .map_err(failed("read its PCRs"))?;
        if values.len() != batch.len() {
            return Err(TpmError::MissingBank(bank));
        }
        let values = values.value().iter().map(|value| PcrValue(value.to_vec()));
        shown.pcrs.extend(batch.iter().copied().zip(values));
    }
    Ok(shown)
}

/// A passing fault must end in another attempt, since an empty log can end in an eviction.
fn read_ima_log(path: &Path) -> Result<Vec<u8>, TpmError> {
    read_past(path, MAX_IMA_LOG).or_else(|error| match error.kind() {
        io::ErrorKind::NotFound | io::ErrorKind::PermissionDenied => Ok(vec![]),
        _ => Err(TpmError::File {
            what: "IMA log",
            path: path.into(),
            error,
        }),
    })
}

fn read_log(path: &Path) -> Result<Vec<u8>, TpmError> {
    read_past(path, MAX_EVENT_LOG)
        .and_then(|log| match log.len() {
            0..=MAX_EVENT_LOG => Ok(log),
            _ => Err(io::Error::other("it is larger than 1 MiB")),
        })
        .map_err(|error| TpmError::File {
            what: "event log",
            path: path.into(),
            error,
        })
}

fn read_certificates(path: &Path) -> Result<Vec<Certificate>, TpmError> {
    let bytes = fs::read(path).map_err(|error| TpmError::File {
        what: "certificate",
        path: path.into(),
        error,
    })?;
    Certificate::parse_all(&bytes).map_err(|refusal| TpmError::Certificate {
        path: path.into(),
        refusal,
    })
}
