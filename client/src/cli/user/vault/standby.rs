//! What `vault status` says of a standby: how far behind it is, and what an audit of it finds now.

use std::{fmt, time::Duration};

use bytesize::ByteSize;
use serde_json::{Value, json};
use shardkeep::{
    Vault,
    audit::{Condition, SpotCheck},
    status::Standby,
};
use shardkeep_protocol::{id::VaultId, text};
use tokio::time::timeout;

use crate::cli::output::counted;

/// How long a second try at measuring the backlog may take.
const DEADLINE: Duration = Duration::from_secs(3);

pub struct StandbyReport {
    /// `None` until the keeper has made it.
    copy: Option<(VaultId, SpotCheck)>,
    /// `None` if one of the two logs cannot be read.
    backlog: Option<Standby>,
}

impl StandbyReport {
    /// `None` if the vault is to have no standby, or is not the user's.
    pub async fn of(vault: &Vault, mut backlog: Option<Standby>) -> Option<Self> {
        let check = vault.check_standby().await;
        if backlog.is_none() && check.as_ref().is_some_and(SpotCheck::is_readable) {
            let measured = timeout(DEADLINE, vault.standby()).await;
            backlog = measured.ok().and_then(Result::ok).flatten();
        }
        let copy = vault.standby_copy().map(|copy| copy.id()).zip(check);
        (copy.is_some() || backlog.is_some()).then_some(Self { copy, backlog })
    }

    /// A standby that cannot be read adds nothing to the vault's durability.
    pub fn if_readable(&self) -> Option<Standby> {
        let (_, check) = self.copy.as_ref()?;
        self.backlog.clone().filter(|_| check.is_readable())
    }

    pub fn json(&self) -> Value {
        let (id, check) = self.copy.as_ref().map(|(id, check)| (id, check)).unzip();
        let backlog = self.backlog.as_ref();
        json!({
            "id": id,
            "copied": backlog.and_then(|b| b.copied),
            "backlog_commits": backlog.map(|b| b.backlog_commits),
            "backlog_bytes": backlog.map(|b| b.backlog_bytes),
            "backlog_is_larger": backlog.map(|b| b.backlog_is_larger),
            "healthy": check.is_some_and(SpotCheck::is_healthy),
            "state": check.map(|check| check.state),
            "losses_tolerated": check.and_then(|check| check.losses_tolerated),
            "problem": check.and_then(|check| check.problem.as_ref()),
        })
    }

    fn lag(&self) -> String {
        match &self.backlog {
            None => "its backlog cannot be told".into(),
            Some(backlog) if backlog.backlog_commits == 0 => "current".into(),
            Some(backlog) => format!(
                "{}{} ({}) behind",
                if backlog.backlog_is_larger {
                    "over "
                } else {
                    ""
                },
                counted(backlog.backlog_commits, "commit"),
                ByteSize(backlog.backlog_bytes)
            ),
        }
    }
}

impl fmt::Display for StandbyReport {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Some((id, check)) = &self.copy else {
            return f.write_str("standby: not made yet; run `shardkeep keeper`");
        };
        let (lag, problem) = (
            self.lag(),
            text::line(check.problem.as_deref().unwrap_or_default()),
        );
        write!(f, "standby {id:?}: ")?;
        match check.state {
            Condition::Healthy => write!(f, "{lag}; it passed an audit just now"),
            Condition::Degraded => {
                write!(
                    f,
                    "degraded ({problem}), {lag}; the swarm repairs it as nodes allow"
                )
            }
            Condition::Unreachable => write!(
                f,
                "unreachable ({problem}); bring those nodes back, or build a new one with `shardkeep keeper --once`"
            ),
            _ => write!(
                f,
                "damaged beyond repair ({problem}); `shardkeep keeper --once` builds a new one"
            ),
        }
    }
}
