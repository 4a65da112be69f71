//! A serde form for bytes that people see: hex in text formats, plain bytes in binary ones.

use serde::{Deserializer, Serializer, de::Error};

pub fn serialize<S: Serializer>(bytes: &[u8], to: S) -> Result<S::Ok, S::Error> {
    if to.is_human_readable() {
        to.serialize_str(&hex::encode(bytes))
    } else {
        to.serialize_bytes(bytes)
    }
}

pub fn deserialize<'de, D: Deserializer<'de>, T: TryFrom<Vec<u8>>>(from: D) -> Result<T, D::Error> {
    let bytes: Vec<u8> = if from.is_human_readable() {
        hex::serde::deserialize(from)?
    } else {
        serde_bytes::deserialize(from)?
    };
    T::try_from(bytes).map_err(|_| D::Error::custom("the value has the wrong length"))
}
