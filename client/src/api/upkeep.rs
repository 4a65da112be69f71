//! A vault's methods for looking after it: health, pruning, plans, recovery and deletion.

use shardkeep_protocol::{
    plan::durability::Assumptions, policy::Policy, stripe::Code, time::Timestamp, wire::Moves,
};

use super::vault::Vault;
use crate::{
    Result,
    base::VaultPath,
    planning::{self, Goal},
    prune::{self, PruneOptions, PruneReport, Pruned, Retention, Undone},
    recovery::{self, Remains, Salvaged},
    status::{self, Diagnosis, Durability, Status},
    trash,
};

/// Health.
impl Vault {
    /// Asks the holders how they are. It works on a vault that cannot be read, too.
    pub async fn status(&self) -> Result<Status> {
        status::health(&self.copy).await
    }

    /// Asks the holders why the vault is as `status` has found it.
    pub async fn diagnose(&self, status: &Status) -> Diagnosis {
        status::diagnose(&self.copy, status).await
    }

    /// What it costs and how long it is likely to last, as `status` has found it. With `backlog`,
    /// it assumes a standby that lacks so many bytes, whatever the vault has.
    pub fn durability(
        &self,
        status: &Status,
        assumptions: Assumptions,
        backlog: Option<u64>,
    ) -> Durability {
        status::durability(&self.copy, status, assumptions, backlog)
    }

    /// The files with a version whose data a prune has erased. Its write failed, and reached only
    /// nodes that were down until then. The holders lack no shard that they know of, so only a
    /// reader can tell.
    pub async fn broken_by_late_writes(&self) -> Result<Vec<VaultPath>> {
        prune::broken_by_late_writes(&self.copy).await
    }
}

/// Giving space back.
impl Vault {
    /// Applies `rule` and sends what no version needs to the nodes' trash. With `dry_run`, it only
    /// says what that would free.
    pub async fn prune(&self, rule: &Retention, dry_run: bool) -> Result<Pruned> {
        let options = PruneOptions {
            dry_run,
            ..PruneOptions::default()
        };
        Ok(self.prune_with(rule, options).await?.pruned)
    }

    /// Like [`Vault::prune`], with more options and a fuller report.
    pub async fn prune_with(&self, rule: &Retention, options: PruneOptions) -> Result<PruneReport> {
        prune::prune(&self.copy, rule, options).await
    }

    /// Brings back the versions that the last prune forgot, and keeps all that was written since.
    /// Called again, it undoes the prune before that.
    pub async fn undo_prune(&self, dry_run: bool) -> Result<Undone> {
        prune::undo_prune(&self.copy, dry_run).await
    }

    /// Moves the vault and its standby to the trash, and returns the copy that can be restored.
    /// Like a revocation, it outwaits the lease of a node that might still serve other users.
    pub async fn delete(&self) -> Result<Vault> {
        Ok(self.client.vault(trash::delete(&self.copy).await?))
    }

    /// If it is in the trash, the earliest time at which it is erased.
    pub fn erased_after(&self) -> Option<Timestamp> {
        self.copy.log.erased_after()
    }
}

/// Moving to another plan.
impl Vault {
    /// What the vault promises now. For one that was not planned, that is what its nodes give.
    pub fn goal(&self) -> Goal {
        planning::current_goal(&self.copy.holders)
    }

    /// Copies the vault into one with another code, and switches to that, which it returns. After an
    /// interruption, calling it again goes on where it stopped.
    pub async fn recode(&self, code: Code, policy: Policy) -> Result<Vault> {
        Ok(self
            .client
            .vault(planning::recode(&self.copy, code, policy).await?))
    }

    /// Gives the vault `policy`, and starts the next moves toward its best nodes. Call it until the
    /// moves are over.
    pub async fn steer(&self, policy: Policy) -> Result<Moves> {
        planning::steer(&self.copy.log, policy).await
    }
}

/// Recovery.
impl Vault {
    /// Makes the vault what it was after the commit whose id starts with `commit`. The commits since
    /// stay in the log, so this can itself be rolled back, unless it had to finish a switch.
    pub async fn roll_back(&self, commit: &str) -> Result<()> {
        recovery::roll_back(&self.copy, commit).await
    }

    /// Has the holders pool their logs and what this machine has seen, which is always harmless, and
    /// says what that comes to.
    pub async fn log_remains(&self) -> Result<Remains> {
        recovery::log_remains(&self.copy.log).await
    }

    /// Makes the vault readable and writable from `remains`, and checks each file's shards. Returns
    /// the vault, which may be a new copy.
    pub async fn salvage(&self, remains: &Remains) -> Result<(Vault, Salvaged)> {
        let (copy, salvaged) = recovery::salvage(&self.copy, remains).await?;
        Ok((self.client.vault(copy), salvaged))
    }
}
