//! Requests about salvage.

use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub enum SalvageOp {}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub enum SalvageReply {}
