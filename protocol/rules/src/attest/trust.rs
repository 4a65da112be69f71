//! Which TPMs are believed to be real: those certified by a configured vendor, and pinned ones.
//!
//! Only the operator's certificates end a chain. What a node supplies can only be a link in it.

use std::collections::{BTreeSet, VecDeque};
use std::{io, path::PathBuf};

use serde::{Deserialize, Serialize};
use x509_parser::prelude::{X509Certificate, X509Name};

use super::key::Scheme;
use super::{Bank, Certificate, PublicKey, Refusal};
use crate::id::NodeId;
use crate::time::Timestamp;

/// Intel's chains, the longest in use, have five. The bound caps the signatures that a stranger
/// can make a TTP check.
pub const MAX_INTERMEDIATES: usize = 8;

/// Subject directory attributes, key usage, subject alternative name, basic constraints, policies
/// and extended key usage: what EK chains mark critical.
const KNOWN_EXTENSIONS: [&str; 6] = [
    "2.5.29.9",
    "2.5.29.15",
    "2.5.29.17",
    "2.5.29.19",
    "2.5.29.32",
    "2.5.29.37",
];

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Trust {
    /// Vendors' CA certificates. Each is trusted as it stands, whoever signed it.
    pub roots: Vec<Certificate>,
    /// TPMs that need no certificate.
    pub pinned: BTreeSet<NodeId>,
    /// Accept SHA-1 in PCR banks, quotes and certificate signatures.
    pub allow_sha1: bool,
}

#[derive(Debug, thiserror::Error)]
pub enum RootsError {
    #[error("cannot read the vendor roots at {path:?}: {error}")]
    Unreadable { path: PathBuf, error: io::Error },
    #[error("cannot use {path:?} as a vendor root: {refusal}")]
    Damaged { path: PathBuf, refusal: Refusal },
}

impl Trust {
    /// Checks that `certificate` chains to a root, through any of `intermediates`.
    pub fn check_chain(
        &self,
        certificate: &Certificate,
        intermediates: &[Certificate],
        now: Timestamp,
    ) -> Result<(), Refusal> {
        if intermediates.len() > MAX_INTERMEDIATES {
            return Err(Refusal::malformed("certificate chain")(
                "it has over 8 intermediates",
            ));
        }
        let roots: Vec<_> = self
            .roots
            .iter()
            .filter_map(|root| root.x509().ok())
            .collect();
        let mut unused = intermediates
            .iter()
            .map(Certificate::x509)
            .collect::<Result<Vec<_>, _>>()?;
        let leaf = certificate.x509()?;
        check_usable(&leaf, now)?;

        // Breadth first, taking each intermediate once: cross-signed CAs cannot make it loop.
        let mut missing = display(leaf.issuer());
        let mut broken_link = None;
        let mut reached = VecDeque::from([(leaf, 0)]);
        while let Some((child, cas_below)) = reached.pop_front() {
            missing = display(child.issuer());
            let mut issued = |issuer: &X509Certificate| {
                same_name(issuer.subject(), child.issuer())
                    && self
                        .check_link(issuer, &child, cas_below, now)
                        .map_err(|refusal| broken_link = Some(refusal))
                        .is_ok()
            };
            if roots.iter().any(&mut issued) {
                return Ok(());
            }
            let issuers = unused.extract_if(.., |issuer| issued(issuer));
            reached.extend(issuers.map(|issuer| (issuer, cas_below + 1)));
        }
        Err(broken_link.unwrap_or(Refusal::UnknownCa { issuer: missing }))
    }

    fn check_link(
        &self,
        issuer: &X509Certificate,
        child: &X509Certificate,
        cas_below: u32,
        now: Timestamp,
    ) -> Result<(), Refusal> {
        let malformed = Refusal::malformed("certificate");
        let (scheme, hash) = signature_algorithm(child)
            .ok_or_else(|| malformed("its signature is neither RSA PKCS#1 nor ECDSA"))?;
        let key = PublicKey::from_x509(issuer.public_key()).map_err(malformed)?;
        let (body, signature) = (child.tbs_certificate.as_ref(), &child.signature_value.data);
        if !key.signed(scheme, hash, body, signature) {
            return Err(Refusal::CertificateSignature {
                issuer: display(issuer.subject()),
            });
        }
        if hash == Bank::Sha1 && !self.allow_sha1 {
            return Err(Refusal::Sha1 {
                what: "certificate".into(),
            });
        }
        let is_ca = issuer
            .basic_constraints()
            .ok()
            .flatten()
            .is_some_and(|limits| {
                limits.value.ca
                    && limits
                        .value
                        .path_len_constraint
                        .is_none_or(|most| cas_below <= most)
            });
        let signs_certificates = issuer
            .key_usage()
            .is_ok_and(|usage| usage.is_none_or(|usage| usage.value.key_cert_sign()));
        if !is_ca || !signs_certificates {
            return Err(Refusal::IssuerNotCa {
                issuer: display(issuer.subject()),
            });
        }
        check_usable(issuer, now)
    }
}

fn check_usable(certificate: &X509Certificate, now: Timestamp) -> Result<(), Refusal> {
    let (from, until) = (
        certificate.validity().not_before,
        certificate.validity().not_after,
    );
    let seconds = i64::try_from(now.as_millis() / 1000).unwrap_or(i64::MAX);
    if !(from.timestamp()..=until.timestamp()).contains(&seconds) {
        return Err(Refusal::CertificateOutOfDate {
            from: from.to_string(),
            until: until.to_string(),
        });
    }
    let mut critical = certificate
        .extensions()
        .iter()
        .filter(|extension| extension.critical);
    if critical.any(|extension| !KNOWN_EXTENSIONS.contains(&extension.oid.to_id_string().as_str()))
    {
        return Err(Refusal::malformed("certificate")(
            "it has an unsupported critical extension",
        ));
    }
    Ok(())
}

fn signature_algorithm(certificate: &X509Certificate) -> Option<(Scheme, Bank)> {
    Some(
        match certificate.signature.algorithm.to_id_string().as_str() {
            "1.2.840.113549.1.1.5" => (Scheme::RsaPkcs1, Bank::Sha1),
            "1.2.840.113549.1.1.11" => (Scheme::RsaPkcs1, Bank::Sha256),
            "1.2.840.113549.1.1.12" => (Scheme::RsaPkcs1, Bank::Sha384),
            "1.2.840.113549.1.1.13" => (Scheme::RsaPkcs1, Bank::Sha512),
            "1.2.840.10045.4.1" => (Scheme::Ecdsa, Bank::Sha1),
            "1.2.840.10045.4.3.2" => (Scheme::Ecdsa, Bank::Sha256),
            "1.2.840.10045.4.3.3" => (Scheme::Ecdsa, Bank::Sha384),
            "1.2.840.10045.4.3.4" => (Scheme::Ecdsa, Bank::Sha512),
            _ => return None,
        },
    )
}

/// Vendors write one name in several orders and string types. A name only finds candidates, and
/// the signature decides, so being lenient is safe.
fn same_name(a: &X509Name, b: &X509Name) -> bool {
    fn parts<'a>(name: &'a X509Name) -> BTreeSet<(&'a [u8], &'a [u8])> {
        name.iter_attributes()
            .map(|part| (part.attr_type().as_bytes(), part.attr_value().data))
            .collect()
    }
    parts(a) == parts(b)
}

/// A stranger chooses these names, and they end up in the operator's terminal.
fn display(name: &X509Name) -> String {
    name.to_string().escape_debug().take(200).collect()
}
