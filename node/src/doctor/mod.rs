//! Checks whether this machine can run a node, and says what to do where it cannot.
//!
//! It can run beside the daemon: it never answers the TTP's challenge, which would take the node's
//! place in the swarm, and it leaves nothing in the TPM or the data folder.

mod access;
mod disk;
mod sealed_key;
mod swarm;
mod tpm;

use std::fmt;

use serde::Serialize;
use shardkeep_protocol::text;

use crate::{config::Config, setup};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Status {
    Ok,
    Warning,
    Failure,
}

#[derive(Clone, Debug, Serialize)]
pub struct Finding {
    pub check: &'static str,
    pub status: Status,
    pub detail: String,
    /// What to do about it.
    pub advice: Option<String>,
}

#[derive(Clone, Debug, Serialize)]
pub struct Report {
    /// Whether no check failed.
    pub ok: bool,
    pub checks: Vec<Finding>,
}

/// The name of one check, from which its finding is made.
#[derive(Clone, Copy)]
struct Check(&'static str);

impl Check {
    fn ok(self, detail: impl fmt::Display) -> Finding {
        Finding {
            check: self.0,
            status: Status::Ok,
            detail: text::line(&detail.to_string()),
            advice: None,
        }
    }

    fn warn(self, detail: impl fmt::Display, advice: impl fmt::Display) -> Finding {
        Finding {
            status: Status::Warning,
            advice: Some(text::line(&advice.to_string())),
            ..self.ok(detail)
        }
    }

    fn fail(self, detail: impl fmt::Display, advice: impl fmt::Display) -> Finding {
        Finding {
            status: Status::Failure,
            ..self.warn(detail, advice)
        }
    }
}

/// Runs every check that applies to `config`. One that fails stops only those that depend on it.
pub async fn examine(config: &Config) -> Report {
    let (disk, is_running) = disk::examine(config);
    let (reach, swarm, approver) = swarm::examine(config, is_running == Some(true)).await;
    let mut checks = Vec::new();
    if config.storage.enabled {
        let (findings, tpm) = tpm::examine(&config.tpm, swarm.as_ref()).await;
        checks.extend(findings);
        if is_running.is_some() {
            checks.extend(sealed_key::examine(&config.data_dir, tpm.as_ref(), approver).await);
        }
    }
    checks.extend([access::examine(config), disk, reach].concat());
    let trust = setup::trust_warning(config);
    checks.extend(trust.map(|(risk, advice)| Check("trust").warn(risk, advice)));
    Report {
        ok: checks.iter().all(|check| check.status != Status::Failure),
        checks,
    }
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for finding in &self.checks {
            let status = match finding.status {
                Status::Ok => "ok",
                Status::Warning => "warning",
                Status::Failure => "FAILURE",
            };
            writeln!(f, "{status:8} {:12} {}", finding.check, finding.detail)?;
            if let Some(advice) = &finding.advice {
                writeln!(f, "{:21} -> {advice}", "")?;
            }
        }
        Ok(())
    }
}
