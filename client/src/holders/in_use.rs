//! Telling a copy's nodes that it is being read, so that a replaced copy is not erased meanwhile.

use std::sync::Arc;

use futures::future::join_all;
use shardkeep_protocol::wire::VaultOp;
use tokio::{
    task::AbortHandle,
    time::{sleep, timeout},
};

use super::Holders;

/// Tells a copy's nodes now and then that it is in use, until it is dropped.
pub(crate) struct InUse(AbortHandle);

impl Drop for InUse {
    fn drop(&mut self) {
        self.0.abort();
    }
}

impl Holders {
    /// A command that ends within a quarter of the quiet period sends nothing for this.
    pub(crate) fn keep_in_use(&self) -> Arc<InUse> {
        let mut shared = self.0.in_use.lock();
        shared.upgrade().unwrap_or_else(|| {
            let hold = Arc::new(InUse(
                tokio::spawn(self.clone().report_use()).abort_handle(),
            ));
            *shared = Arc::downgrade(&hold);
            hold
        })
    }

    async fn report_use(self) {
        let period = self.session().timers().quiet() / 4;
        loop {
            sleep(period).await;
            let placement = self.placement();
            let tell = |node| self.session().ask(node, &placement, VaultOp::Reading);
            let _ = timeout(period, join_all(placement.holders().into_iter().map(tell))).await;
        }
    }
}
