//! Which files have too few shards left, by what the nodes list. It reads no file data.

use std::collections::{BTreeMap, BTreeSet};

use futures::future::join_all;
use shardkeep_protocol::{
    limits::PAGE,
    stripe::StripeRef,
    wire::{VaultOp, VaultReply},
};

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
        let mut nodes = placement.sources();
        nodes.extend(session.formers(self.id()).into_iter().map(|(node, _)| node));
        if let Some(list) = session.directory().ready_list() {
            nodes.retain(|node| list.is_live(node));
        }
        let op = VaultOp::Holdings {
            stripes: stripes.iter().map(|stripe| stripe.id).collect(),
        };
        let asked = nodes
            .into_iter()
            .map(|node| session.ask(node, &placement, op.clone()));
        let mut found = vec![BTreeSet::new(); stripes.len()];
        for answer in join_all(asked).await.into_iter().flatten() {
            if let VaultReply::Holdings(holdings) = answer.reply {
                (found.iter_mut().zip(holdings)).for_each(|(all, held)| all.extend(held));
            }
        }
        let counted = stripes.iter().zip(found);
        let short = counted.filter(|(_, slots)| slots.len() < self.code().data());
        short.map(|(stripe, _)| *stripe).collect()
    }
}
