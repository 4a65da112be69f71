//! Finds the endorsement key and its certificates, where the TCG's EK Credential Profile puts them.
//!
//! The same TPM and configuration always yield the same key, because the node's id is its hash.

use std::ops::RangeInclusive;

use shardkeep_protocol::attest::{Certificate, Curve, PublicArea, PublicKey};
use tss_esapi::abstraction::{AsymmetricAlgorithmSelection as Algorithm, DefaultKey, ek};
use tss_esapi::constants::SessionType;
use tss_esapi::handles::{AuthHandle, KeyHandle, TpmHandle};
use tss_esapi::interface_types::algorithm::HashingAlgorithm;
use tss_esapi::interface_types::ecc::EccCurve;
use tss_esapi::interface_types::key_bits::RsaKeyBits;
use tss_esapi::interface_types::resource_handles::Hierarchy;
use tss_esapi::interface_types::session_handles::AuthSession;
use tss_esapi::structures::{Digest, DigestList, EccPoint, Nonce, Public, SymmetricDefinition};
use tss_esapi::traits::{Marshall, UnMarshall};
use tss_esapi::utils::TpmsContext;
use tss_esapi::{Context, Result};

use super::connection::{Connector, UNEXPECTED, primary};
use super::error::{failed, is_bad_parameter, is_not_understood};
use super::{EkKind, handles, nv};

/// Where Intel, among others, stores the CAs above the EK, as one run of DER across indexes.
const CHAIN_INDEXES: RangeInclusive<u32> = 0x01c0_0100..=0x01c0_01ff;

/// The other branch of the policy of SHA-384 EKs, which the profile calls PolicyC.
const POLICY_C_SHA384: [u8; 48] = [
    0xd6, 0x03, 0x2c, 0xe6, 0x1f, 0x2f, 0xb3, 0xc2, 0x40, 0xeb, 0x3c, 0xf6, 0xa3, 0x32, 0x37, 0xef,
    0x2b, 0x6a, 0x16, 0xf4, 0x29, 0x3c, 0x22, 0xb4, 0x55, 0xe2, 0x61, 0xcf, 0xfd, 0x21, 0x7a, 0xd5,
    0xb4, 0x94, 0x7c, 0x2d, 0x73, 0xe6, 0x30, 0x05, 0xee, 0xd2, 0xdc, 0x2b, 0x35, 0x93, 0xd1, 0x65,
];

/// The handles that belong to one kind of EK.
struct Places {
    algorithm: Algorithm,
    persistent: u32,
    certificate: u32,
    nonce: Option<u32>,
    template: u32,
}

impl EkKind {
    const ALL: [EkKind; 4] = [EkKind::Rsa2048, EkKind::P256, EkKind::P384, EkKind::Rsa3072];

    fn places(self) -> Places {
        let (algorithm, persistent, certificate) = match self {
            EkKind::Rsa2048 => (
                Algorithm::Rsa(RsaKeyBits::Rsa2048),
                0x8101_0001,
                0x01c0_0002,
            ),
            EkKind::P256 => (Algorithm::Ecc(EccCurve::NistP256), 0x8101_0002, 0x01c0_000a),
            EkKind::P384 => (Algorithm::Ecc(EccCurve::NistP384), 0x8101_0016, 0x01c0_0016),
            EkKind::Rsa3072 => (
                Algorithm::Rsa(RsaKeyBits::Rsa3072),
                0x8101_001c,
                0x01c0_001c,
            ),
        };
        let nonce = matches!(self, EkKind::Rsa2048 | EkKind::P256).then_some(certificate + 1);
        let template = nonce.unwrap_or(certificate) + 1;
        Places {
            algorithm,
            persistent,
            certificate,
            nonce,
            template,
        }
    }

    fn of(key: &PublicKey) -> Option<EkKind> {
        match key {
            PublicKey::Rsa { modulus, .. } if modulus.len() == 256 => Some(EkKind::Rsa2048),
            PublicKey::Rsa { modulus, .. } if modulus.len() == 384 => Some(EkKind::Rsa3072),
            PublicKey::Ecc {
                curve: Curve::P256, ..
            } => Some(EkKind::P256),
            PublicKey::Ecc {
                curve: Curve::P384, ..
            } => Some(EkKind::P384),
            _ => None,
        }
    }
}

enum Stored {
    Persistent(TpmHandle),
    /// Derived once and kept outside the TPM, encrypted by it, until the TPM is reset.
    Saved(TpmsContext),
}

pub struct Endorsement {
    pub public: Public,
    pub certificate: Option<Certificate>,
    stored: Stored,
}

impl Endorsement {
    /// It does not touch the handles among `foreign`.
    pub fn find(
        context: &mut Context,
        kind: Option<EkKind>,
        supplied: Option<Certificate>,
        foreign: &[u32],
    ) -> Result<Endorsement> {
        if let Some(kind) = kind.or_else(|| EkKind::of(&supplied.as_ref()?.public_key().ok()?)) {
            return Self::of_kind(context, kind, supplied, foreign);
        }
        let first = first_certified(context)?;
        let mut found = Self::of_kind(context, first, supplied.clone(), foreign);
        for other in EkKind::ALL.into_iter().filter(|kind| *kind != first) {
            // A TPM that does not implement an algorithm refuses its template.
            if found.as_ref().is_err_and(|error| is_bad_parameter(*error)) {
                found = Self::of_kind(context, other, supplied.clone(), foreign);
            }
        }
        found
    }

    fn of_kind(
        context: &mut Context,
        kind: EkKind,
        supplied: Option<Certificate>,
        foreign: &[u32],
    ) -> Result<Endorsement> {
        let places = kind.places();
        let certificate = match supplied {
            Some(certificate) => Some(certificate),
            // An index that holds no certificate is as good as none: the TPM can still be pinned.
            None => {
                nv::read(context, places.certificate)?.and_then(|der| Certificate::parse(&der).ok())
            }
        };
        let template = template(context, &places)?;

        if !foreign.contains(&places.persistent)
            && let Some(public) = persistent_key(context, places.persistent)?
        {
            // The owner can put any key at this handle.
            if is_ek(&public, &template, kind, certificate.as_ref()) {
                return Ok(Self {
                    public,
                    certificate,
                    stored: Stored::Persistent(places.persistent.try_into()?),
                });
            }
        }
        let (key, public) = primary(context, Hierarchy::Endorsement, template)?;
        let stored = Stored::Saved(context.context_save(key.into())?);
        context.flush_context(key.into())?;
        Ok(Self {
            public,
            certificate,
            stored,
        })
    }

    pub fn load(&self, context: &mut Context) -> Result<KeyHandle> {
        match &self.stored {
            Stored::Persistent(handle) => context.tr_from_tpm_public(*handle),
            Stored::Saved(saved) => context.context_load(saved.clone()),
        }
        .map(KeyHandle::from)
    }

    /// A session that satisfies the EK's policy. Some EKs would also take an empty password, but
    /// they are not noDA, so using it would expose the node to lockout.
    pub fn authorize(&self, context: &mut Context) -> Result<AuthSession> {
        let hash = self.public.name_hashing_algorithm();
        let session = context
            .start_auth_session(
                None,
                None,
                None,
                SessionType::Policy,
                SymmetricDefinition::Null,
                hash,
            )?
            .ok_or(UNEXPECTED)?;
        let policy = session.try_into()?;
        context.execute_with_session(Some(AuthSession::Password), |context| {
            let (nonce, digest) = (Nonce::default(), Digest::default());
            context.policy_secret(
                policy,
                AuthHandle::Endorsement,
                nonce.clone(),
                digest,
                nonce,
                None,
            )
        })?;
        if hash == HashingAlgorithm::Sha384 {
            let mut branches = DigestList::new();
            branches.add(context.policy_get_digest(policy)?)?;
            branches.add(POLICY_C_SHA384.as_slice().try_into()?)?;
            context.policy_or(policy, branches)?;
        }
        Ok(session)
    }
}

/// The handles of EKs that hold a key of some unknown algorithm, or `None` if the TPM cannot say
/// now. Reading such a key leaves the C library unusable, so each gets a connection of its own.
pub fn foreign_keys(connector: &mut Connector) -> Option<Vec<u32>> {
    let mut foreign = Vec::new();
    for handle in EkKind::ALL.map(|kind| kind.places().persistent) {
        let is_foreign = connector.with(|context| match persistent_key(context, handle) {
            Err(error) if is_not_understood(error) => Ok(true),
            read => read.map(|_| false).map_err(failed("read a key")),
        });
        foreign.extend(is_foreign.ok()?.then_some(handle));
    }
    Some(foreign)
}

fn persistent_key(context: &mut Context, handle: u32) -> Result<Option<Public>> {
    let key = handles::open(context, handle)?;
    key.map(|key| Ok(context.read_public(key.into())?.0))
        .transpose()
}

/// The intermediate certificates that the vendor stored on the chip.
pub fn stored_chain(context: &mut Context) -> Result<Vec<Certificate>> {
    let mut der = Vec::new();
    for handle in handles::candidates(context, CHAIN_INDEXES)? {
        der.extend(nv::read(context, handle)?.unwrap_or_default());
    }
    Ok(Certificate::parse_all(&der).unwrap_or_default())
}

fn first_certified(context: &mut Context) -> Result<EkKind> {
    for kind in EkKind::ALL {
        if handles::open(context, kind.places().certificate)?.is_some() {
            return Ok(kind);
        }
    }
    Ok(EkKind::Rsa2048)
}

/// The standard template, unless the vendor stored a known one, with the vendor's nonce if any.
fn template(context: &mut Context, places: &Places) -> Result<Public> {
    let stored = nv::read(context, places.template)?;
    let stored = stored.and_then(|bytes| Public::unmarshall(&bytes).ok());
    let mut template = match stored {
        Some(stored @ (Public::Rsa { .. } | Public::Ecc { .. })) => stored,
        _ => ek::create_ek_public_from_default_template_2(places.algorithm, DefaultKey)?,
    };
    let nonce = places
        .nonce
        .map(|index| nv::read(context, index))
        .transpose()?;
    if let Some(mut nonce) = nonce.flatten() {
        match &mut template {
            Public::Rsa { unique, .. } => {
                nonce.resize(256, 0);
                *unique = nonce.try_into()?;
            }
            Public::Ecc { unique, .. } => {
                nonce.resize(32, 0);
                *unique = EccPoint::new(nonce.try_into()?, vec![0; 32].try_into()?);
            }
            _ => return Err(UNEXPECTED),
        }
    }
    Ok(template)
}

fn is_ek(
    public: &Public,
    template: &Public,
    kind: EkKind,
    certificate: Option<&Certificate>,
) -> bool {
    let Some(area) = public
        .marshall()
        .ok()
        .and_then(|bytes| PublicArea::parse(&bytes).ok())
    else {
        return false;
    };
    match certificate {
        Some(certificate) => certificate.public_key().is_ok_and(|key| key == area.key),
        None => {
            EkKind::of(&area.key) == Some(kind)
                && public.object_attributes() == template.object_attributes()
        }
    }
}
