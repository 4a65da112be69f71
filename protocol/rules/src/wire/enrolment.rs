//! What an operator is told about profiles and refused machines.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use crate::{
    attest::{Bank, ImaFault, Inventory, PcrValue, Profile, Refusal},
    codec, id,
};

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ProfileReport {
    pub name: String,
    pub bank: Bank,
    pub pcrs: BTreeMap<u8, PcrValue>,
    /// The length of its allow-list, if it checks IMA.
    pub files: Option<usize>,
    pub violations: bool,
    /// The members that met it when they last attested.
    pub nodes: usize,
    /// The members that no other profile is known to admit.
    pub dependants: usize,
}

/// The latest attempt of a machine that proved its TPM and was refused.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Inspection {
    pub refusal: Refusal,
    /// The profile from which its PCRs differ least.
    pub nearest: Option<Profile>,
    /// What its kernel measured, if the TTP had asked for that and has room to keep it.
    pub inventory: Option<Result<Inventory, ImaFault>>,
}

impl Inspection {
    /// Changes with the machine's PCRs and files, so that an operator can approve just what they saw.
    pub fn fingerprint(&self) -> String {
        let shown = codec::encode(&(self.refusal.measurements(), &self.inventory));
        hex::encode(&id::hash("shardkeep 1 inspection", &[&shown])[..16])
    }
}
