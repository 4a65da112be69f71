//! Requests about space.

use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub enum SpaceOp {}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub enum SpaceReply {}
