//! The `[tpm]` section of a node's configuration. The defaults suit an ordinary Linux machine.

use std::path::PathBuf;

use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct TpmConfig {
    /// How to reach the TPM, such as `device:/dev/tpmrm0` or `swtpm:host=127.0.0.1,port=2321`.
    pub tcti: String,
    /// The firmware's event log.
    pub event_log: PathBuf,
    /// The kernel's IMA log, which only some profiles check.
    pub ima_log: PathBuf,
    /// The EK certificate, for a TPM that does not store its own.
    pub ek_certificate: Option<PathBuf>,
    /// Files of CA certificates between the EK certificate and the vendor's root.
    pub intermediates: Vec<PathBuf>,
    /// Which endorsement key to use; by default, the first that has a certificate. The node's id
    /// is that key's hash, so a change makes it another node.
    pub ek: Option<EkKind>,
    pub ak: AkKind,
}

impl Default for TpmConfig {
    fn default() -> Self {
        Self {
            tcti: "device:/dev/tpmrm0".into(),
            event_log: "/sys/kernel/security/tpm0/binary_bios_measurements".into(),
            ima_log: "/sys/kernel/security/ima/binary_runtime_measurements".into(),
            ek_certificate: None,
            intermediates: Vec::new(),
            ek: None,
            ak: AkKind::default(),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum EkKind {
    Rsa2048,
    P256,
    P384,
    Rsa3072,
}

/// The attestation key's algorithm. ECC keys are much quicker to derive.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum AkKind {
    #[default]
    P256,
    Rsa2048,
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn logs_are_read_where_linux_puts_them_unless_configured() {
        let config: TpmConfig = toml::from_str("ak = 'rsa2048'").unwrap();
        let within = |log: &PathBuf| log.strip_prefix("/sys/kernel/security").unwrap().to_owned();
        assert_eq!(
            [&config.event_log, &config.ima_log].map(within),
            [
                "tpm0/binary_bios_measurements",
                "ima/binary_runtime_measurements"
            ]
            .map(PathBuf::from)
        );
    }
}
