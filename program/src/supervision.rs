//! What the appliance's init and its node tell each other, as TOML files in a folder in memory.
//! Both are always of one image, so these need no versions. Each file appears by a rename.

use serde::{Deserialize, Serialize};

/// The folder. It belongs to the node's user.
pub const FOLDER: &str = "/run/shardkeep";
/// A [`NodeReport`]. Init removes it whenever it starts the node.
pub const NODE_REPORT: &str = "node-report.toml";
/// A [`BootReport`], which is there before the node starts.
pub const BOOT_REPORT: &str = "boot-report.toml";
/// An image that an operator has sent whole. Init tries it, or says why not and then removes it.
pub const NEXT_IMAGE: &str = "next.efi";

/// What the node says of itself, whenever that changes.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct NodeReport {
    /// Its whole id, once the TPM has answered.
    pub id: Option<String>,
    /// A few words, such as "serving" or "refused".
    pub state: String,
    /// The cause, and what to do next. It can hold text from the network.
    pub advice: String,
    /// The same for its TTP, if it has one.
    pub ttp: Option<String>,
    pub outcome: Outcome,
}

/// What an image on trial is judged by.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum Outcome {
    #[default]
    Pending,
    /// It is admitted, and has opened its store and any TTP keys that it holds.
    Working,
    /// Waiting will not help: this boot is not approved, or its keys do not open.
    Refused,
}

/// What init says of this boot, whenever that changes.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct BootReport {
    /// Whether a restart would still go back to the image before this one.
    pub on_trial: bool,
    /// Why the latest image that was sent is not the one that runs.
    pub upgrade_failure: Option<String>,
}
