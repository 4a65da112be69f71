//! The record of a run: what each client did to which file, when, and what came of it.

use std::{
    sync::{Mutex, MutexGuard},
    time::{Duration, Instant},
};

use serde::Serialize;
use shardkeep_protocol::{id::NodeId, time::Timestamp};

use super::{
    causes::{self, Failed, Failure},
    lock,
    report::Finding,
    timeline::Timeline,
};

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
pub struct File {
    pub vault: &'static str,
    pub path: String,
}

#[derive(Clone, Debug, PartialEq, Serialize)]
pub struct Event {
    /// The client, and how many times it has lost its cache. Only the cache ties its reads together.
    pub client: (u64, u64),
    pub file: File,
    /// Microseconds into the run.
    pub began: u64,
    pub ended: u64,
    pub deed: OperationKind,
}

#[derive(Clone, Debug, PartialEq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum OperationKind {
    /// Each write has a value of its own. One that ended in an error may still take effect.
    Write {
        value: u64,
        error: Option<String>,
    },
    Read(Found),
    /// The stripes that it sent to the trash. It must change no file.
    Prune(Result<u64, String>),
    /// A user who had just been revoked asked every node of the vault for its log.
    Trespass {
        served_by: Vec<NodeId>,
    },
}

impl OperationKind {
    pub fn pruned(&self) -> u64 {
        match self {
            Self::Prune(Ok(stripes)) => *stripes,
            _ => 0,
        }
    }
}

#[derive(Clone, Debug, PartialEq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Found {
    /// Exactly the bytes that stand for this value.
    Value(u64),
    Absent,
    Garbage,
    Error(String),
}

pub struct History {
    start: Instant,
    /// The same moment by the clock that the daemons' logs use.
    started: Timestamp,
    events: Mutex<Vec<Event>>,
    /// What was done to the swarm, for whoever has to explain a violation.
    notes: Mutex<Vec<(u64, String)>>,
    timeline: Mutex<Timeline>,
    failed: Mutex<Vec<Failed>>,
    findings: Mutex<Vec<Finding>>,
}

impl History {
    pub fn new() -> Self {
        Self {
            start: Instant::now(),
            started: Timestamp::now(),
            events: Mutex::default(),
            notes: Mutex::default(),
            timeline: Mutex::default(),
            failed: Mutex::default(),
            findings: Mutex::default(),
        }
    }

    pub fn now(&self) -> u64 {
        self.start.elapsed().as_micros() as u64
    }

    pub fn events(&self) -> MutexGuard<'_, Vec<Event>> {
        lock(&self.events)
    }

    pub fn timeline(&self) -> MutexGuard<'_, Timeline> {
        lock(&self.timeline)
    }

    pub fn note(&self, text: String) {
        lock(&self.notes).push((self.now(), text));
    }

    pub fn fail(&self, failed: Failed) {
        lock(&self.failed).push(failed);
    }

    /// Each with its cause, which is known only once the run is over.
    pub fn failures(&self) -> Vec<Failure> {
        let (failed, timeline) = (lock(&self.failed), self.timeline());
        let explain = |failed| causes::explain(failed, &timeline);
        failed.iter().map(explain).collect()
    }

    pub fn find(&self, finding: Finding) {
        lock(&self.findings).push(finding);
    }

    pub fn findings(&self) -> Vec<Finding> {
        lock(&self.findings).clone()
    }

    /// One JSON object a line, in order of time.
    pub fn to_lines(&self) -> serde_json::Result<String> {
        let mut lines = Vec::new();
        for event in self.events().iter() {
            lines.push((event.began, serde_json::to_string(event)?));
        }
        for (at, note) in lock(&self.notes).iter() {
            let time = self.started.plus(Duration::from_micros(*at)).to_string();
            let line = serde_json::json!({ "at": at, "time": time, "note": note });
            lines.push((*at, line.to_string()));
        }
        for failure in self.failures() {
            lines.push((failure.ended, serde_json::to_string(&failure)?));
        }
        for finding in self.findings() {
            lines.push((finding.at, serde_json::to_string(&finding)?));
        }
        lines.sort();
        Ok(lines.into_iter().map(|(_, line)| line + "\n").collect())
    }
}
