//! Requests to a machine that runs the appliance image.

use serde::{Deserialize, Serialize};

use crate::{
    attest::{Measurements, image::BootPath},
    id::NodeId,
};

#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub enum ApplianceOp {
    /// Anyone may ask.
    Status,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub enum ApplianceReply {
    Status(Box<ApplianceStatus>),
}

/// What a machine says of itself. None of it is proof.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[non_exhaustive]
pub struct ApplianceStatus {
    pub id: Option<NodeId>,
    /// What its firmware's log leads to, for each bank. PCRs with no events are left out.
    pub boot: Vec<Measurements>,
    /// `None` if its firmware does something else.
    pub path: Option<BootPath>,
}
