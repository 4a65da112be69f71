//! The clients. Each is the owner on a machine of its own, and draws its operations from a table.

use std::{fs, path::PathBuf, sync::atomic::Ordering::Relaxed, time::Duration};

use anyhow::Result;
use futures::{FutureExt, future::LocalBoxFuture};
use rand::{RngExt, SeedableRng, rngs::StdRng, seq::IndexedRandom};
use shardkeep::{Client, Home, Vault};

use super::{
    Run,
    causes::Action,
    files,
    history::{Event, File, OperationKind},
    pruning,
};

const PAUSE_MILLIS: u64 = 400;

struct Operation {
    weight: u32,
    writes: bool,
    run: for<'a> fn(&'a mut Actor<'_>) -> LocalBoxFuture<'a, ()>,
}

/// Another kind of operation takes a function, a row here, and an [`OperationKind`] if it is to be judged.
const OPERATIONS: &[Operation] = &[
    Operation {
        weight: 5,
        writes: true,
        run: |actor| files::overwrite(actor).boxed_local(),
    },
    Operation {
        weight: 3,
        writes: true,
        run: |actor| files::create(actor).boxed_local(),
    },
    Operation {
        weight: 2,
        writes: true,
        run: |actor| files::assemble(actor).boxed_local(),
    },
    Operation {
        weight: 1,
        writes: true,
        run: |actor| pruning::prune(actor).boxed_local(),
    },
    Operation {
        weight: 8,
        writes: false,
        run: |actor| files::read_any(actor).boxed_local(),
    },
    Operation {
        weight: 2,
        writes: false,
        run: |actor| async { actor.restart() }.boxed_local(),
    },
];

pub(super) struct Actor<'a> {
    pub run: &'a Run<'a>,
    pub rng: StdRng,
    number: u64,
    caches_lost: u64,
    home: PathBuf,
    client: Option<Client>,
}

impl<'a> Actor<'a> {
    pub fn new(run: &'a Run<'a>, number: u64) -> Result<Self> {
        Self::of(run, "alice", number)
    }

    pub fn of(run: &'a Run<'a>, user: &str, number: u64) -> Result<Self> {
        let home = run.net.home(&format!("{user}-{number}"));
        let owner = Home::at(&run.net.home(user));
        Home::at(&home).init(&owner.network()?, owner.keys()?.seed.clone())?;
        Ok(Self {
            run,
            rng: StdRng::seed_from_u64(run.seed ^ ((number + 1) << 56)),
            number,
            caches_lost: 0,
            home,
            client: None,
        })
    }

    pub async fn work(mut self) {
        while !self.run.over.load(Relaxed) {
            if let Ok(operation) = OPERATIONS.choose_weighted(&mut self.rng, |o| o.weight)
                && !(operation.writes && self.run.hold_writes.load(Relaxed))
            {
                (operation.run)(&mut self).await;
            }
            let pause = self.rng.random_range(0..PAUSE_MILLIS);
            tokio::time::sleep(Duration::from_millis(pause)).await;
        }
    }

    /// Ends this run of the client, and now and then loses its cache too.
    pub fn restart(&mut self) {
        self.client = None;
        if self.rng.random_ratio(1, 3) && fs::remove_dir_all(self.home.join("cache")).is_ok() {
            self.caches_lost += 1;
        }
    }

    /// Runs `work` on the vault of `file`, and records what `deed` makes of the outcome.
    pub async fn attempt<T>(
        &mut self,
        action: Action,
        file: &File,
        work: impl AsyncFnOnce(&Vault) -> shardkeep::Result<T>,
        deed: impl FnOnce(Result<T, String>) -> OperationKind,
    ) -> bool {
        let (run, began) = (self.run, self.run.history.now());
        let attempt = async {
            let client = match &self.client {
                Some(client) => client.clone(),
                None => Client::connect(Home::at(&self.home)).await?,
            };
            let vault = self.client.insert(client).open(file.vault).await?;
            let outcome = work(&vault).await;
            vault.report_faults().await;
            outcome
        };
        let outcome = run.attempt(action, Some(file.vault), attempt).await;
        let succeeded = outcome.is_ok();
        let event = Event {
            client: (self.number, self.caches_lost),
            file: file.clone(),
            began,
            ended: self.run.history.now(),
            deed: deed(outcome.map_err(|failed| failed.error)),
        };
        self.run.history.events().push(event);
        succeeded
    }
}
