//! Which files have too few shards left, by what the nodes list. It reads no file data.

use std::collections::{BTreeMap, BTreeSet};

use shardkeep_protocol::{limits::PAGE, stripe::StripeRef};

use super::VaultCopy;
use crate::{Error, Result, base::VaultPath};

impl VaultCopy {
    /// The present files that need a stripe of which fewer than k shards are in reach.
    pub(crate) async fn unreadable_files(&self) -> Result<Vec<VaultPath>> {
        let (catalogue, mut unreadable) = (self.catalogue().await?, Vec::new());
        let (vault, mut walk) = (
            catalogue.vault(),
            catalogue.walk(&VaultPath::default(), true),
        );
        while let Some(items) = walk.next().await? {
            let mut needs = BTreeMap::new();
            for item in &items {
                let Some(content) = item.entry().content() else {
                    continue;
                };
                match vault.content.usage(&content.0).await {
                    Ok(usage) => drop(needs.insert(&item.path, usage.stripes())),
                    Err(Error::Shortfall(_)) => unreadable.push(item.path.clone()),
                    Err(error) => return Err(error),
                }
            }
            let all: BTreeSet<_> = needs.values().flat_map(BTreeMap::keys).copied().collect();
            let mut short = BTreeSet::new();
            for page in Vec::from_iter(all).chunks(PAGE) {
                short.extend(vault.short_of_shards(page).await);
            }
            needs.retain(|_, stripes| stripes.keys().any(|stripe| short.contains(stripe)));
            unreadable.extend(needs.into_keys().cloned());
        }
        unreadable.sort();
        Ok(unreadable)
    }

    /// Former holders count here, as they do for a read.
    async fn short_of_shards(&self, stripes: &[StripeRef]) -> Vec<StripeRef> {
        let (session, placement) = (self.holders.session(), self.holders.placement());
        session.ask_for_formers(&placement).await;
        let nodes = session.live_sources(&placement, placement.sources());
        let ids = stripes.iter().map(|stripe| stripe.id).collect();
        let counts = session.count_shards(&placement, nodes, ids, None).await;
        let counted = stripes.iter().zip(counts.of_stripes);
        let short = counted.filter(|(_, shards)| *shards < self.code().data());
        short.map(|(stripe, _)| *stripe).collect()
    }
}
