//! The record of a run: what each client did to which file, when, and what came of it.

use std::{
    sync::{Mutex, MutexGuard, PoisonError},
    time::Instant,
};

use serde::Serialize;
use shardkeep_protocol::id::NodeId;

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
    pub deed: Deed,
}

#[derive(Clone, Debug, PartialEq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Deed {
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

impl Deed {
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
    events: Mutex<Vec<Event>>,
    /// What was done to the swarm, for whoever has to explain a violation.
    notes: Mutex<Vec<(u64, String)>>,
}

impl History {
    pub fn new() -> Self {
        Self {
            start: Instant::now(),
            events: Mutex::default(),
            notes: Mutex::default(),
        }
    }

    pub fn now(&self) -> u64 {
        self.start.elapsed().as_micros() as u64
    }

    pub fn events(&self) -> MutexGuard<'_, Vec<Event>> {
        self.events.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn notes(&self) -> MutexGuard<'_, Vec<(u64, String)>> {
        self.notes.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn note(&self, text: String) {
        self.notes().push((self.now(), text));
    }

    /// One JSON object a line, in order of time.
    pub fn to_lines(&self) -> serde_json::Result<String> {
        let mut lines = Vec::new();
        for event in self.events().iter() {
            lines.push((event.began, serde_json::to_string(event)?));
        }
        for (at, note) in self.notes().iter() {
            lines.push((
                *at,
                serde_json::json!({ "at": at, "note": note }).to_string(),
            ));
        }
        lines.sort();
        Ok(lines.into_iter().map(|(_, line)| line + "\n").collect())
    }
}
