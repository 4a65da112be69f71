//! The names under which the first release published what is now called otherwise.

use std::time::Duration;

use crate::net::Health;

pub mod custody {
    pub use crate::holder::{RequestKind as Matter, *};
}

pub mod shift {
    pub use crate::moves::{MovePlanner as Shift, *};
}

impl Health {
    #[doc(hidden)]
    pub fn patience(&self) -> Duration {
        self.hedge_delay()
    }
}
