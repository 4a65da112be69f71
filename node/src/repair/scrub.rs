//! Reading every shard back now and then, at a limited rate, to find rot before a reader does.

use std::{
    sync::{Arc, atomic::Ordering::Relaxed},
    time::Duration,
};

use anyhow::Result;
use shardkeep_protocol::{id::VaultId, time::Timestamp, wire::Denial};

use crate::{
    node::{Holder, Node},
    store::StoreError,
    worker::{Throttle, Worker},
};

pub(super) async fn run(node: Arc<Node>, holder: Arc<Holder>) {
    let throttle = Throttle::new(node.config.storage.scrub_rate.0);
    let step = || async {
        let period = node.session.timers().scrub;
        for vault in holder.store.vaults() {
            let suspected = holder.holdings.of(vault).rot_suspected.swap(false, Relaxed);
            if suspected || Timestamp::now().since(holder.store.state(vault).scrubbed) >= period {
                scrub(&holder, vault, &throttle).await?;
            }
        }
        Ok(Some((period / 8).min(Duration::from_secs(3600))))
    };
    Worker {
        name: "scrub",
        wake: &holder.holdings.scrub,
        patience: Duration::from_secs(60),
    }
    .run(step)
    .await;
}

async fn scrub(holder: &Holder, vault: VaultId, throttle: &Throttle) -> Result<()> {
    let (store, began, mut after) = (&holder.store, Timestamp::now(), None);
    loop {
        let page = store.run(move |store| store.shards(vault, after)).await?;
        after = page.last().copied();
        if after.is_none() {
            return Ok(store
                .run(move |store| store.set_scrubbed(vault, began))
                .await?);
        }
        for name in page {
            // Each block is authenticated under the storage key, so reading it is checking it.
            match store
                .run(move |store| Ok(store.get(vault, name, None)?.1.len()))
                .await
            {
                Ok(size) => throttle.take(size).await,
                Err(StoreError::Denied(Denial::Damaged | Denial::Lacking)) => {
                    holder.holdings.repair_soon()
                }
                Err(error) => return Err(error.into()),
            }
        }
    }
}
