//! How a vault stands: its holders' health, what is wrong and why, its cost and durability, and how
//! far its standby is behind. Nothing here changes a vault.

mod backlog;
mod diagnosis;
mod durability;
mod health;

pub use self::{
    backlog::Standby,
    diagnosis::Diagnosis,
    durability::Durability,
    health::{NodeState, NodeStatus, SlotNumber, Status},
};
pub(crate) use self::{
    backlog::backlog, diagnosis::diagnose, durability::durability, health::health,
};
