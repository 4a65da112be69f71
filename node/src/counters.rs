//! What the process has counted since it started. Labels come from fixed lists, never from a caller.

use std::sync::LazyLock;

use prometheus_client::metrics::{counter::Counter, family::Family, gauge::Gauge};
use shardkeep_protocol::wire::{Denial, Op, VaultOp};

pub type Labelled<Metric, const N: usize = 1> = Family<[(&'static str, &'static str); N], Metric>;

pub static COUNTERS: LazyLock<Counters> = LazyLock::new(Counters::default);

#[derive(Default)]
pub struct Counters {
    pub requests: Labelled<Counter, 2>,
    pub worker_failures: Labelled<Counter>,
    pub workers_failing: Labelled<Gauge>,
    pub received: Counter,
    pub sent: Counter,
    pub scrubbed: Counter,
}

impl Counters {
    pub fn request(&self, kind: &'static str, denial: Option<&Denial>) {
        let outcome = match denial {
            None => "ok",
            Some(Denial::Disk(_) | Denial::Damaged) => "failed",
            Some(Denial::Full(_) | Denial::Quota(_)) => "full",
            Some(Denial::Busy | Denial::Rationed) => "busy",
            Some(_) => "denied",
        };
        let labels = [("kind", kind), ("outcome", outcome)];
        self.requests.get_or_create(&labels).inc();
    }
}

/// The label for a request.
pub fn kind_of(op: &Op) -> &'static str {
    match op {
        Op::Vault { op, .. } => match op {
            VaultOp::PutShard { .. } => "put",
            VaultOp::GetShard { .. } => "get",
            VaultOp::Append { .. } => "append",
            VaultOp::Audit(_) => "audit",
            _ => "log",
        },
        Op::Batch(_) => "audit",
        Op::Ttp(_) | Op::Council(_) => "ttp",
        _ => "swarm",
    }
}

/// One background job's entry in the metrics. It counts as failing until it succeeds or ends.
pub struct Failures {
    total: Counter,
    failing: Gauge,
    is_failing: bool,
}

impl Failures {
    pub fn of(worker: &'static str) -> Self {
        let labels = [("worker", worker)];
        Self {
            total: COUNTERS.worker_failures.get_or_create_owned(&labels),
            failing: COUNTERS.workers_failing.get_or_create_owned(&labels),
            is_failing: false,
        }
    }

    pub fn note(&mut self, failed: bool) {
        self.total.inc_by(failed.into());
        self.failing
            .inc_by(i64::from(failed) - i64::from(self.is_failing));
        self.is_failing = failed;
    }
}

impl Drop for Failures {
    fn drop(&mut self) {
        self.note(false);
    }
}
