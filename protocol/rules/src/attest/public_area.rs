//! A TPM key's public area (`TPMT_PUBLIC`), and the attributes that an EK and an AK must have.
//!
//! A key's name is always computed here from the same bytes that its attributes and key were read
//! from, so the key that was checked is the key that is activated and that signs.

use super::marshal::{Flaw, Reader};
use super::{Bank, Curve, PublicKey, Refusal};

const ALG_RSA: u16 = 0x0001;
const ALG_AES: u16 = 0x0006;
pub(super) const ALG_NULL: u16 = 0x0010;
const ALG_RSAES: u16 = 0x0015;
pub(super) const ALG_ECC: u16 = 0x0023;
const ALG_CFB: u16 = 0x0043;
pub(super) const CURVE_P256: u16 = 0x0003;

/// A bit of `TPMA_OBJECT`, and its name in the specification.
type Attribute = (u32, &'static str);
const FIXED_TPM: Attribute = (1 << 1, "fixedTPM");
const FIXED_PARENT: Attribute = (1 << 4, "fixedParent");
const MADE_INSIDE: Attribute = (1 << 5, "sensitiveDataOrigin");
const RESTRICTED: Attribute = (1 << 16, "restricted");
const DECRYPT: Attribute = (1 << 17, "decrypt");
pub(super) const SIGN: Attribute = (1 << 18, "sign");

#[derive(Clone, Debug)]
pub struct PublicArea {
    pub key: PublicKey,
    pub(super) name_hash: Bank,
    /// What the TPM calls this object: the hash's id, then the digest of the whole area.
    pub(super) name: Vec<u8>,
    /// The length in bytes of the AES-CFB key that protects what is sent to this key, if any.
    pub(super) aes_key_size: Option<usize>,
    attributes: u32,
}

impl PublicArea {
    pub fn parse(bytes: &[u8]) -> Result<Self, Refusal> {
        Self::read(bytes).map_err(Refusal::malformed("TPM key"))
    }

    fn read(bytes: &[u8]) -> Result<Self, Flaw> {
        let mut reader = Reader::new(bytes);
        let kind = reader.u16()?;
        if ![ALG_RSA, ALG_ECC].contains(&kind) {
            return Err("it is neither RSA nor ECC");
        }
        // A colliding name would let one key be activated and another be believed, so the
        // SHA-1 opt-in does not reach this far.
        let name_hash = Bank::from_id(reader.u16()?)
            .filter(|&hash| hash != Bank::Sha1)
            .ok_or("its name is not a SHA-2 digest")?;
        let attributes = reader.u32()?;
        let _policy = reader.sized()?;
        let aes_key_size = match reader.u16()? {
            ALG_NULL => None,
            cipher => match (cipher, reader.u16()?, reader.u16()?) {
                (ALG_AES, bits @ (128 | 192 | 256), ALG_CFB) => Some(usize::from(bits / 8)),
                _ => return Err("its cipher is not AES-CFB"),
            },
        };
        skip_scheme(&mut reader)?;
        let key = if kind == ALG_RSA {
            let _bits = reader.u16()?;
            let exponent = match reader.u32()? {
                0 => 65537,
                stated => stated,
            };
            PublicKey::rsa(reader.sized()?, &exponent.to_be_bytes())?
        } else {
            let curve = match reader.u16()? {
                CURVE_P256 => Curve::P256,
                0x0004 => Curve::P384,
                0x0005 => Curve::P521,
                _ => return Err("its curve is not P-256, P-384 or P-521"),
            };
            skip_scheme(&mut reader)?;
            PublicKey::ecc(curve, reader.sized()?, reader.sized()?)?
        };
        reader.finish()?;
        let name = name(name_hash, bytes);
        Ok(Self {
            key,
            name_hash,
            name,
            aes_key_size,
            attributes,
        })
    }

    pub(super) fn check_as_ek(&self) -> Result<(), Refusal> {
        self.check_use(DECRYPT, SIGN)
            .map_err(|wrong| Refusal::EkAttributes { wrong })
    }

    pub(super) fn check_as_ak(&self) -> Result<(), Refusal> {
        self.check_use(SIGN, DECRYPT)
            .map_err(|wrong| Refusal::AkAttributes { wrong })
    }

    /// A mask, not an equality: real keys differ in bits such as noDA that do not matter here.
    fn check_use(&self, needed: Attribute, forbidden: Attribute) -> Result<(), String> {
        let mut wrong: Vec<_> = [FIXED_TPM, FIXED_PARENT, MADE_INSIDE, RESTRICTED, needed]
            .iter()
            .filter(|(bit, _)| self.attributes & bit == 0)
            .map(|(_, name)| format!("lacks {name}"))
            .collect();
        if self.attributes & forbidden.0 != 0 {
            wrong.push(format!("has {}", forbidden.1));
        }
        if wrong.is_empty() {
            Ok(())
        } else {
            Err(wrong.join(", "))
        }
    }
}

pub(super) fn name(hash: Bank, area: &[u8]) -> Vec<u8> {
    [&hash.id().to_be_bytes(), &hash.hash(&[area])[..]].concat()
}

fn skip_scheme(reader: &mut Reader) -> Result<(), Flaw> {
    if ![ALG_NULL, ALG_RSAES].contains(&reader.u16()?) {
        let _hash = reader.u16()?;
    }
    Ok(())
}
