//! What the rules carry only because the first release published it.

#[cfg(feature = "io")]
pub mod io;

use crate::{
    custody,
    log::{AccessList, Checked},
    wire::Denial,
};

impl AccessList {
    #[doc(hidden)]
    pub fn admits(&self, record: &Checked) -> Result<(), Denial> {
        custody::admits(self, record)
    }
}
