//! The TCG's binary encodings: a reader that cannot run past its input, and sized buffers.

/// Why some bytes are not the structure that they claim to be.
pub(super) type Flaw = &'static str;

pub(super) struct Reader<'a>(&'a [u8]);

impl<'a> Reader<'a> {
    pub fn new(bytes: &'a [u8]) -> Self {
        Self(bytes)
    }

    pub fn remaining(&self) -> usize {
        self.0.len()
    }

    pub fn take(&mut self, count: usize) -> Result<&'a [u8], Flaw> {
        self.0.split_off(..count).ok_or("it is cut short")
    }

    fn array<const N: usize>(&mut self) -> Result<[u8; N], Flaw> {
        let (head, rest) = self.0.split_first_chunk().ok_or("it is cut short")?;
        self.0 = rest;
        Ok(*head)
    }

    pub fn u8(&mut self) -> Result<u8, Flaw> {
        self.array().map(u8::from_be_bytes)
    }

    pub fn u16(&mut self) -> Result<u16, Flaw> {
        self.array().map(u16::from_be_bytes)
    }

    pub fn u32(&mut self) -> Result<u32, Flaw> {
        self.array().map(u32::from_be_bytes)
    }

    /// TPMs write big-endian numbers, but firmware writes its log in little-endian.
    pub fn u16_le(&mut self) -> Result<u16, Flaw> {
        self.array().map(u16::from_le_bytes)
    }

    pub fn u32_le(&mut self) -> Result<u32, Flaw> {
        self.array().map(u32::from_le_bytes)
    }

    /// A `TPM2B`: a 16-bit length and that many bytes.
    pub fn sized(&mut self) -> Result<&'a [u8], Flaw> {
        let length = self.u16()?;
        self.take(length.into())
    }

    pub fn finish(self) -> Result<(), Flaw> {
        match self.0 {
            [] => Ok(()),
            _ => Err("it has bytes after its end"),
        }
    }
}

/// Encodes a digest or a coordinate as a `TPM2B`.
pub(super) fn sized(bytes: &[u8]) -> Vec<u8> {
    debug_assert!(bytes.len() <= u16::MAX.into());
    [&(bytes.len() as u16).to_be_bytes(), bytes].concat()
}

/// A big-endian number without its leading zeros.
pub(super) fn trimmed(mut number: &[u8]) -> &[u8] {
    while let [0, rest @ ..] = number {
        number = rest;
    }
    number
}
