//! One X.509 certificate of a TPM or its vendor, freed from the wrapping that it came in.
//!
//! The DER is kept and verified exactly as it was signed. Real certificates break DER's rules
//! (unsorted sets, for one), so re-encoding would break their signatures.

use serde::{Deserialize, Serialize};
use x509_parser::pem::Pem;
use x509_parser::prelude::{FromDer, X509Certificate};

use super::marshal::Flaw;
use super::{PublicKey, Refusal};

/// Real ones are under 2 KiB.
const MAX_CERTIFICATE: usize = 16 << 10;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Certificate(#[serde(with = "serde_bytes")] Vec<u8>);

impl Certificate {
    /// Reads the first certificate of a file or NV index; see [`Certificate::parse_all`].
    pub fn parse(bytes: &[u8]) -> Result<Certificate, Refusal> {
        let first = Self::parse_all(bytes)?.into_iter().next();
        first.ok_or_else(|| Refusal::malformed("certificate")("there is none"))
    }

    /// Reads one or more certificates: PEM, or DER with or without the TCG's NV header, followed
    /// by whatever filled the rest of the index.
    pub fn parse_all(bytes: &[u8]) -> Result<Vec<Certificate>, Refusal> {
        let bytes = bytes.strip_prefix(b"\xef\xbb\xbf").unwrap_or(bytes);
        let mut found = Self::leading_der(bytes);
        if found.is_empty() {
            found = Self::pem_blocks(bytes).map_err(Refusal::malformed("certificate"))?;
        }
        Ok(found)
    }

    fn leading_der(bytes: &[u8]) -> Vec<Certificate> {
        let mut rest = match bytes {
            [0x10, 0x01, 0x00, _, _, 0x10, 0x02, der @ ..] => der,
            der => der,
        };
        let mut found = Vec::new();
        while let Ok((after, certificate)) = X509Certificate::from_der(rest) {
            found.push(Certificate(certificate.as_raw().to_vec()));
            rest = after;
        }
        found
    }

    fn pem_blocks(bytes: &[u8]) -> Result<Vec<Certificate>, Flaw> {
        let mut found = Vec::new();
        let text = crate::text::decode(bytes);
        for block in Pem::iter_from_buffer(text.as_ref().map_or(bytes, String::as_bytes)) {
            let block = block.map_err(|_| "its PEM encoding is damaged")?;
            if block.label.ends_with("CERTIFICATE") {
                let first = Self::leading_der(&block.contents).into_iter().next();
                found.push(first.ok_or("a PEM block is not X.509")?);
            }
        }
        if found.is_empty() {
            return Err("it is not X.509 in PEM or DER");
        }
        Ok(found)
    }

    pub fn as_der(&self) -> &[u8] {
        &self.0
    }

    pub fn public_key(&self) -> Result<PublicKey, Refusal> {
        PublicKey::from_x509(self.x509()?.public_key()).map_err(Refusal::malformed("certificate"))
    }

    /// Checks that this is the certificate of the endorsement key `ek`. Vendors' roots also
    /// certify keys that no TPM guards, such as those of their own CAs.
    pub(super) fn check_endorses(&self, ek: &PublicKey) -> Result<(), Refusal> {
        if self.public_key()? != *ek {
            return Err(Refusal::CertificateForAnotherEk);
        }
        let x509 = self.x509()?;
        let decrypts = x509.key_usage().is_ok_and(|usage| {
            usage.is_none_or(|usage| usage.value.key_encipherment() || usage.value.key_agreement())
        });
        if x509.is_ca() || !decrypts {
            return Err(Refusal::NotAnEkCertificate);
        }
        Ok(())
    }

    pub(super) fn x509(&self) -> Result<X509Certificate<'_>, Refusal> {
        let malformed = Refusal::malformed("certificate");
        if self.0.len() > MAX_CERTIFICATE {
            return Err(malformed("it is larger than 16 KiB"));
        }
        let parsed = X509Certificate::from_der(&self.0).map_err(|_| malformed("it is not X.509"));
        Ok(parsed?.1)
    }
}
