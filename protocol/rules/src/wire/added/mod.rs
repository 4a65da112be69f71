//! Requests that the first release does not know.
//!
//! Programs match on [`Op`](super::Op) and its replies exhaustively, so those cannot grow. These
//! travel in the same signed envelope, and an older node answers them with `Malformed`.

pub mod appliance;
pub mod enrolment;
pub mod health;
pub mod names;
pub mod salvage;
pub mod space;

use serde::{Deserialize, Serialize};

/// No variant may have the name of one in [`Op`](super::Op).
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub enum AddedOp {
    Appliance(appliance::ApplianceOp),
    Enrolment(enrolment::EnrolmentOp),
    Health(health::HealthOp),
    Names(names::NamesOp),
    Salvage(salvage::SalvageOp),
    Space(space::SpaceOp),
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub enum AddedReply {
    Appliance(appliance::ApplianceReply),
    Enrolment(enrolment::EnrolmentReply),
    Health(health::HealthReply),
    Names(names::NamesReply),
    Salvage(salvage::SalvageReply),
    Space(space::SpaceReply),
}
