//! A TTP that hears from nobody calls out to the bootstrap nodes. That tells the swarm of its new
//! peer key and address, and tells the TTP if its journal is older than what it once signed.

use anyhow::{Error, anyhow};
use bytes::Bytes;
use futures::future::join_all;
use shardkeep_protocol::{
    net::{CallError, Multiaddr},
    wire::{Op, Reply},
};

use super::Ttp;
use crate::node::Node;

const MAX_CALLS: usize = 32;

/// Returns only if this node is a TTP that must not go on.
pub async fn call_out(node: &Node) -> Error {
    let Some(ttp) = &node.ttp else {
        return std::future::pending().await;
    };
    let mut changes = node.session.changes();
    let outdated = async { while ttp.is_up_to_date(node) && changes.changed().await.is_ok() {} };
    let calling = async {
        loop {
            let places = node.network.bootstrap.iter().take(MAX_CALLS);
            join_all(places.map(|address| ttp.call(node, address))).await;
            tokio::time::sleep(node.session.timers().offline).await;
            while ttp.presence.lock().live().count() > 1 {
                tokio::time::sleep(node.session.timers().offline).await;
            }
        }
    };
    tokio::select! {
        () = outdated => {}
        () = calling => {}
    }
    anyhow!(
        "the swarm holds decisions of this TTP that its journal lacks, so going on would contradict \
         them; restore the latest journal.redb"
    )
}

impl Ttp {
    fn is_up_to_date(&self, node: &Node) -> bool {
        // A new fact is learnt while the state is locked, so this order cannot mistake it.
        let known = node.session.directory().last_serial();
        known <= self.state.read().serial
    }

    async fn call(&self, node: &Node, address: &Multiaddr) -> Result<(), CallError> {
        let (caller, after) = (&node.session.caller, self.state.read().serial);
        let connection = caller.endpoint.dial(address).await?;
        if let (Reply::Facts { news, .. }, _) = caller
            .call(&connection, Op::Facts { after }, Bytes::new())
            .await?
        {
            node.session.learn_all(news);
        }
        if self.is_up_to_date(node) {
            let news = node.session.directory().essentials();
            caller
                .call(&connection, Op::Learn(news), Bytes::new())
                .await?;
        }
        Ok(())
    }
}
