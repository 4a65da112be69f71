//! Who is up. The leader takes the nodes' heartbeats, counts silence, and publishes the ready list.

use std::{sync::Arc, time::Instant};

use parking_lot::Mutex;
use shardkeep_protocol::{
    directory::News,
    id::PeerKey,
    membership::Advert,
    signed::Signed,
    time::Timestamp,
    wire::{Denial, Pulse, TtpReply},
};

use super::{Leader, swarm};
use crate::{gossip, worker::Worker};

impl Leader {
    pub(super) async fn keep_listing(self: Arc<Self>) {
        let (tick, last) = (
            || self.session.timers().offline / 8,
            Mutex::new(Instant::now()),
        );
        let step = || async {
            // A long gap means that the TTP itself was not running.
            let passed = std::mem::replace(&mut *last.lock(), Instant::now())
                .elapsed()
                .min(2 * tick());
            self.update_ready_list(passed);
            self.replacement_due.notify_one();
            Ok(Some(tick()))
        };
        let worker = Worker {
            name: "watch",
            wake: &self.list_due,
            max_backoff: tick(),
        };
        worker.run(step).await;
    }

    pub(super) fn update_ready_list(&self, passed: std::time::Duration) {
        let state = self.replica.state();
        let mut presence = self.presence.lock();
        presence.banned = state.bans.unready(Timestamp::now());
        let (timers, own) = (
            self.session.timers(),
            self.membership.holder().map(|h| h.id),
        );
        swarm::pass_time(&state, &mut presence, passed, &timers, own);
        if let Some(list) = presence.next_list() {
            gossip::publish(&self.session, News::Ready(self.key.sign(list)));
        }
    }

    pub fn heartbeat(&self, from: PeerKey, advert: Signed<Advert>) -> Result<TtpReply, Denial> {
        let before = {
            let directory = self.session.directory();
            directory
                .node_of(from)
                .and_then(|id| directory.peer(id).ok())
        };
        self.session
            .learn(News::Advert(advert))
            .map_err(Denial::malformed)?;
        let id = self
            .session
            .directory()
            .node_of(from)
            .ok_or(Denial::Stranger)?;
        let member = self.session.member(id).map_err(|_| Denial::Stranger)?;
        // A node that has moved has lost its links, so its own gossip may have reached nobody.
        if before.is_some_and(|before| before.place() != member.place()) {
            gossip::publish(&self.session, News::Advert(member.advert.signed().clone()));
        }
        // Trust lapses unless it is renewed, whatever stopped the renewal.
        let timers = self.session.timers();
        let attested = member
            .certificate
            .as_ref()
            .map(|certificate| certificate.issued)
            .unwrap_or_default();
        if Timestamp::now().since(attested) > 2 * timers.reattest + timers.offline {
            return Err(Denial::Rejected(
                "this node has not attested for too long".into(),
            ));
        }
        // In this order, the facts have been signed anew for the charter that is named.
        let charter = self.session.directory().network().charter.edition();
        let facts = self.replica.state().serial;
        let mut presence = self.presence.lock();
        if presence.beat(&member) {
            self.list_due.notify_one();
        }

        Ok(TtpReply::Pulse(Pulse {
            charter,
            ready_list: presence.list().number,
            facts,
        }))
    }
}
