//! Requests about names.

use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub enum NamesOp {}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub enum NamesReply {}
