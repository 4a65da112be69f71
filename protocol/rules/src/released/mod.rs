//! What the rules carry only because the first release published it.

#[cfg(feature = "io")]
pub mod io;

use crate::{
    directory::{Directory, News},
    holder,
    id::{UserId, VaultId},
    log::{AccessList, Checked},
    moves::MovePlanner,
    policy::Deviation,
    wire::Denial,
};

impl AccessList {
    #[doc(hidden)]
    pub fn admits(&self, record: &Checked) -> Result<(), Denial> {
        holder::admits(self, record)
    }
}

impl Directory {
    #[doc(hidden)]
    pub fn offices(&self) -> Vec<News> {
        self.ttp_news()
    }

    #[doc(hidden)]
    pub fn briefing(&self, user: UserId, others: &[VaultId]) -> Vec<News> {
        self.news_for_user(user, others)
    }
}

impl MovePlanner<'_> {
    #[doc(hidden)]
    pub fn strain(&self) -> Deviation {
        self.deviation()
    }
}
