//! The metrics. Most are read off the node's own state at each scrape, so they cannot drift from it.

use prometheus_client::{
    encoding::text,
    metrics::{
        counter::ConstCounter,
        gauge::{ConstGauge, Gauge},
    },
    registry::Registry,
};
use shardkeep_protocol::{net::Session, time::Timestamp};

use super::Health;
use crate::{
    counters::{COUNTERS, Labelled},
    membership::Holder,
    repair::Repair,
};

struct Page(Registry);

impl Page {
    fn gauge(&mut self, name: &str, help: &str, value: impl TryInto<i64>) {
        let value = value.try_into().unwrap_or(i64::MAX);
        self.0.register(name, help, ConstGauge::new(value));
    }

    fn time(&mut self, name: &str, help: &str, time: Timestamp) {
        let name = format!("{name}_timestamp_seconds");
        self.gauge(&name, help, time.as_millis() / 1000);
    }

    fn counter(&mut self, name: &str, help: &str, value: u64) {
        self.0.register(name, help, ConstCounter::new(value));
    }
}

/// In the OpenMetrics text format. `health` is `None` until the node has found its network.
pub fn render(health: Option<&Health>, repair: Option<&Repair>) -> String {
    let mut page = Page(Registry::with_prefix("shardkeep"));
    process(&mut page);
    page.gauge(
        "healthy",
        "Whether /health says ok",
        health.is_some_and(|health| health.check().is_ok()),
    );
    if let Some(health) = health {
        swarm(&mut page, health);
        network(&mut page, &health.session);
        if health.stores {
            membership(&mut page, health);
        }
        if let Some((holder, repair)) = health.membership.holder().zip(repair) {
            storage(&mut page, &health.session, holder, repair);
        }
    }
    let mut text = String::new();
    // Writing to a string cannot fail.
    let _ = text::encode(&mut text, &page.0);
    text
}

fn process(page: &mut Page) {
    let build = Labelled::<Gauge>::default();
    build
        .get_or_create(&[("version", env!("CARGO_PKG_VERSION"))])
        .set(1);
    page.0
        .register("build_info", "The program's version", build);
    let help = "Requests answered, by kind and outcome";
    page.0.register("requests", help, COUNTERS.requests.clone());
    let help = "Bytes in the requests received";
    page.counter("request_bytes", help, COUNTERS.received.get());
    let help = "Bytes in the responses sent";
    page.counter("response_bytes", help, COUNTERS.sent.get());
    let help = "Failed steps of each background job";
    page.0
        .register("worker_failures", help, COUNTERS.worker_failures.clone());
    let help = "Background jobs whose last step failed";
    page.0
        .register("workers_failing", help, COUNTERS.workers_failing.clone());
}

fn swarm(page: &mut Page, health: &Health) {
    if let Some(role) = health.ttp.as_ref().map(|ttp| ttp.role()) {
        page.gauge("ttp_leads", "Whether this TTP leads", role.leads());
        let help = "Whether this TTP has a vote and knows of a leader";
        page.gauge("ttp_serving", help, role.is_serving());
    }
    let directory = health.session.directory();
    let listed = || {
        directory
            .ready_list()
            .into_iter()
            .flat_map(|l| l.members.values())
    };
    page.gauge(
        "swarm_live_nodes",
        "Nodes on the ready list",
        listed().count(),
    );
    let ready = listed().filter(|listing| listing.ready).count();
    page.gauge(
        "swarm_ready_nodes",
        "Those of them that take new data",
        ready,
    );
}

fn network(page: &mut Page, session: &Session) {
    let counted = session.caller.endpoint.counters();
    page.gauge("connections", "Open connections", counted.connections);
    let help = "Connections and streams that a limit turned away";
    page.counter("connections_refused", help, counted.refused);
    let help = "Requests that a limit held back";
    page.counter("requests_throttled", help, counted.throttled);
    let help = "Circuits that it has carried as a relay";
    page.counter("circuits_relayed", help, counted.relayed);
    let help = "Bytes of gossip received";
    page.counter("gossip_received_bytes", help, counted.gossip_bytes_in);
    let help = "Bytes of gossip sent";
    page.counter("gossip_sent_bytes", help, counted.gossip_bytes_out);
}

fn membership(page: &mut Page, health: &Health) {
    let help = "Whether the TTP has admitted this node, and not refused it since";
    page.gauge("admitted", help, health.membership.is_admitted());
    let help = "Whether this node is on the ready list";
    page.gauge("listed", help, health.is_listed());
    if let Some(certificate) = health.membership.certificate() {
        page.time("attested", "When it last attested", certificate.issued);
        let help = "When its certificate expires, which stops writes to it";
        page.time("certificate_expiry", help, certificate.expires);
    }
}

fn storage(page: &mut Page, session: &Session, holder: &Holder, repair: &Repair) {
    let own = session.directory().peer(holder.id).ok();
    if let Some(room) = own.as_ref().and_then(|own| own.advert.storage.as_ref()) {
        page.gauge(
            "storage_size_bytes",
            "Space for shards, used or not",
            room.size,
        );
        page.gauge(
            "storage_free_bytes",
            "Space that shards may still take",
            room.free,
        );
        let help = "Whether it refuses new shards, being full or unable to write";
        page.gauge("storage_full", help, room.unready.is_some());
    }
    let vaults = holder.store.vaults().into_iter();
    let states: Vec<_> = vaults.map(|vault| holder.store.state(vault)).collect();
    page.gauge("vaults", "Vaults of which it holds a part", states.len());
    let used: u64 = states.iter().map(|state| state.bytes).sum();
    page.gauge("storage_used_bytes", "Space that shards take", used);
    let lacking: u64 = states.iter().map(|state| state.lacking).sum();
    page.gauge(
        "repair_backlog_stripes",
        "Stripes of which it lacks a shard",
        lacking,
    );
    let help = "Bytes of shards that it has rebuilt";
    page.counter("repair_rebuilt_bytes", help, repair.written());
    let damaged: u64 = states.iter().map(|state| state.damaged).sum();
    let help = "Shards of its present vaults that it has ever found damaged";
    page.gauge("damaged_shards", help, damaged);
    let help = "Bytes that the scrub has read back";
    page.counter("scrub_read_bytes", help, COUNTERS.scrubbed.get());
    if let Some(oldest) = states.iter().map(|state| state.scrubbed).min() {
        page.time(
            "scrub_oldest",
            "When the least recent scrub of a vault began",
            oldest,
        );
    }
}
