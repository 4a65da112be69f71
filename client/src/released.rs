//! The paths and names of the first release, so that programs written for it still compile. They are
//! hidden from the documentation, and nothing in this project uses them.

use shardkeep_protocol::{plan::durability::Assumptions, policy::Policy, stripe::Code};

use crate::{
    Result, Vault,
    status::{Durability, Status},
};

pub mod catalogue {
    pub use crate::{
        Catalogue, Transaction,
        prune::{Pruned, Retention},
    };
}

pub mod content {
    pub use crate::Reader;
}

pub mod overview {
    pub use crate::operator::overview::{NodeRow, Overview, Space};
}

pub mod ttps {
    pub use crate::operator::ttps::{TtpReport, read_root, recover};
}

pub mod twin {
    pub use crate::{
        keeper::{Keeper, Kept, Trigger, Triggers},
        status::Standby,
    };
}

pub mod vault {
    pub use crate::{
        Vault,
        log::View,
        status::{Durability as Outlook, NodeState, NodeStatus, SlotNumber, Status},
    };
}

impl Vault {
    #[doc(hidden)]
    pub fn twin(&self) -> Option<Vault> {
        self.standby_copy()
    }

    #[doc(hidden)]
    pub async fn create_twin(&self, code: Code, policy: Option<Policy>) -> Result<Vault> {
        self.create_standby(code, policy).await
    }

    #[doc(hidden)]
    pub async fn discard_twin(&self) -> Result<()> {
        self.discard_standby().await
    }

    #[doc(hidden)]
    pub fn outlook(
        &self,
        status: &Status,
        assumptions: Assumptions,
        backlog: Option<u64>,
    ) -> Durability {
        self.durability(status, assumptions, backlog)
    }
}
