//! Requests about the profiles that admit the members.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};

use crate::id::NodeId;

#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub enum EnrolmentOp {
    /// The profiles that each member met when it last attested. For operators, from the leading TTP.
    Matches,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub enum EnrolmentReply {
    /// Each set of profiles' names, with the members that met just those.
    Matches(Vec<(BTreeSet<String>, Vec<NodeId>)>),
}
