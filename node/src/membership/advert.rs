//! The node's own advert. The TTP gets every new one; the swarm, only those that say something new.

use anyhow::{Context, Result, ensure};
use shardkeep_protocol::{
    directory::News,
    fact::Subject,
    id::TtpKey,
    limits::{DIAL_DEADLINE, MAX_ADDRESSES, MAX_ADVERT},
    membership::{Advert, Storage},
    net::{self, Multiaddr},
    signed::Signed,
    time::Timestamp,
};

use super::Membership;
use crate::{gossip, store::Room};

#[derive(Default)]
pub(super) struct Announced {
    sequence: u64,
    gossiped: Option<(Summary, Timestamp)>,
}

/// What others need to hear about at once.
#[derive(PartialEq)]
struct Summary {
    addresses: Vec<Multiaddr>,
    /// Why it is not ready, and its free space to within a tenth.
    storage: Option<(Option<String>, i64)>,
    /// The signer of its certificate, whose key may be withdrawn once it is no longer needed.
    certifier: Option<TtpKey>,
    /// The last eviction or ban that its certificate is newer than. A ban can be lifted before the
    /// node is ever refused, and others then still hold a certificate that it has voided.
    outlived: Option<u64>,
    ttp_claim: Option<[u8; 32]>,
}

impl Membership {
    /// Signs a fresh advert, and gossips it if need be. `None` while the node has nothing to show.
    pub async fn announce(&self) -> Result<Option<Signed<Advert>>> {
        let addresses = self.addresses().await?;
        // A certificate under a withdrawn key would void the whole advert, and a TTP's claim with it.
        let certificate = self.certificate.lock().clone();
        let certificate = certificate.filter(|c| {
            self.session
                .directory()
                .network()
                .charter
                .honours(c.signer())
        });
        let storage = match (self.holder(), &certificate) {
            (Some(holder), Some(certificate)) => {
                let room = match holder.store.absence() {
                    None => holder.store.run(|store| Ok(store.room())).await?,
                    Some(_) => Room {
                        free: 0,
                        size: 0,
                        unready: holder.store.fault(),
                    },
                };
                let certificate = certificate.signed().clone();
                Some(Storage {
                    certificate,
                    store: holder.store.id(),
                    free: room.free,
                    size: room.size,
                    unready: room.unready.map(|why| why.chars().take(200).collect()),
                })
            }
            _ => None,
        };
        let claim = self.ttp_claim();
        if storage.is_none() && claim.is_none() {
            // If it was evicted, the swarm must hear of its next certificate.
            self.announced.lock().gossiped = None;
            return Ok(None);
        }
        let roughly = |free: u64| (free.max(1) as f64).log(1.1) as i64;
        let summary = Summary {
            addresses: addresses.clone(),
            storage: storage
                .as_ref()
                .map(|s| (s.unready.clone(), roughly(s.free))),
            outlived: (certificate.as_ref()).and_then(|certificate| {
                let directory = self.session.directory();
                let subjects = [
                    Subject::Eviction(certificate.node),
                    Subject::Ban(certificate.node),
                ];
                let serials = subjects
                    .into_iter()
                    .filter_map(|s| Some(directory.fact(s)?.serial));
                serials.filter(|serial| *serial <= certificate.serial).max()
            }),
            certifier: certificate.map(|certificate| certificate.signer()),
            ttp_claim: claim.as_ref().map(Signed::digest),
        };
        let mut announced = self.announced.lock();
        announced.sequence += 1;
        let advert = Advert {
            sequence: announced.sequence,
            version: env!("CARGO_PKG_VERSION").into(),
            addresses,
            storage,
            office: claim,
        };
        let advert = self.session.caller.key.sign(&advert);
        ensure!(
            advert.size() <= MAX_ADVERT,
            "the advert is over its limit of 3 KiB; advertise fewer or shorter addresses"
        );
        // Others must get a new certificate well before the one that they have runs out.
        // Nobody pulls a TTP's advert from the TTP, so that one is repeated often.
        let (now, timers) = (Timestamp::now(), self.session.timers());
        let refresh = if self.is_ttp() {
            timers.offline
        } else {
            timers.certificate / 4
        };
        if announced
            .gossiped
            .as_ref()
            .is_some_and(|(said, at)| *said == summary && now.since(*at) < refresh)
        {
            self.session.learn_all(vec![News::Advert(advert.clone())]);
        } else {
            announced.gossiped = Some((summary, now));
            gossip::publish(&self.session, News::Advert(advert.clone()));
        }
        Ok(Some(advert))
    }

    async fn addresses(&self) -> Result<Vec<Multiaddr>> {
        let mut addresses = match &self.advertise[..] {
            [] => self.listening().await?,
            given => given.to_vec(),
        };
        addresses.retain(|address| !net::is_relayed(address));
        let circuits = self.circuits();
        addresses.truncate(MAX_ADDRESSES.saturating_sub(circuits.len()));
        addresses.extend(circuits);
        Ok(addresses)
    }

    async fn listening(&self) -> Result<Vec<Multiaddr>> {
        let mut listening = self.session.caller.endpoint.listening();
        let bound =
            tokio::time::timeout(DIAL_DEADLINE, listening.wait_for(|bound| !bound.is_empty()));
        let mut addresses = bound
            .await
            .context("no address to listen on is up")??
            .clone();
        // Loopback means another machine to everybody else, so it is given only if there is no other.
        let loopback = |address: &Multiaddr| net::ip_of(address).is_some_and(|ip| ip.is_loopback());
        if !addresses.iter().all(loopback) {
            addresses.retain(|address| !loopback(address));
        }
        Ok(addresses)
    }
}
