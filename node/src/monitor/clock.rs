//! Finding out whose clock is wrong, when this node's and the TTP's disagree.

use std::{sync::Arc, time::Duration};

use shardkeep_protocol::net::clocks::{Machine, TOLERANCE};

use super::Health;

impl Health {
    /// A storage node hears the TTP's time with each certificate, and asks around only if that is off.
    /// A TTP has nothing to go by but the others.
    pub async fn compare_clocks(self: Arc<Self>) {
        loop {
            tokio::time::sleep(self.session.timers().offline.min(Duration::from_secs(30))).await;
            let is_in_doubt = self.ttp.is_some() || self.membership.clock_gap() > TOLERANCE;
            let skewed = match is_in_doubt {
                true => self.session.skewed_clocks().await,
                false => vec![],
            };
            let mut skewed = skewed.into_iter();
            let skew = skewed.find(|skew| !matches!(skew.machine, Machine::Node(_)));
            let before = std::mem::replace(&mut *self.clock.lock(), skew);
            if let Some(skew) = skew.filter(|now| before.map(|s| s.machine) != Some(now.machine)) {
                tracing::warn!("{skew}");
            }
        }
    }
}
