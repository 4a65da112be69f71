//! Requests about health.

use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub enum HealthOp {}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub enum HealthReply {}
