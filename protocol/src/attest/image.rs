//! The appliance image, and what a machine measures when it boots one.

use serde::{Deserialize, Serialize};

/// The PCRs that all machines of one model and firmware share: the firmware, the drivers that it
/// loads, and the Secure Boot policy.
pub const MODEL_PCRS: [u8; 3] = [0, 2, 7];
/// The PCR into which the EFI stub measures the image's parts, alike on any firmware.
pub const IMAGE_PCR: u8 = 11;
/// The largest image, which a boot slot must hold.
pub const MAX_IMAGE: usize = 240 << 20;

/// What a firmware puts in PCR 4 beside the image itself.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct BootPath {
    /// It opens with "Calling EFI Application from Boot Option", as most do.
    pub announces: bool,
    /// It measures the kernel within the image again, as it does without Secure Boot.
    pub measures_kernel: bool,
}
