//! A nightly `put --delete`, the night on which its disk was not mounted, and the `restore` after.

use std::{cell::Cell, collections::BTreeMap, fs, path::Path, sync::atomic::Ordering::Relaxed};

use anyhow::Result;
use rand::{RngExt, SeedableRng, rngs::StdRng};
use shardkeep::{
    Vault,
    catalogue::VaultPath,
    transfer::{Progress, PutOptions},
};

use super::{
    CLIENTS, Run, VAULTS,
    causes::Action,
    faults::Fault,
    files,
    history::{Event, File, OperationKind},
    owner_commands::REST,
    report::{Finding, FindingKind},
};

const CLIENT: u64 = CLIENTS + 2;
const NAMES: [&str; 4] = ["kept", "sub/kept", "sub/changed", "removed"];

/// The value of each file, by its path within the folder.
type Contents = BTreeMap<&'static str, u64>;

pub(super) async fn work(run: &Run<'_>) -> Result<()> {
    let mut rng = StdRng::seed_from_u64(run.seed ^ ((CLIENT + 1) << 56));
    while !run.over.load(Relaxed) {
        if run.owner_commands.has(Fault::Mirror) {
            let mirror = Mirror {
                run,
                vault: VAULTS[rng.random_range(0..VAULTS.len())].0,
                folder: format!("mirror-{:016x}", rng.random::<u64>()),
                repeats: Cell::new(0),
            };
            mirror.perform(&mut rng).await?;
            run.owner_commands.finish(Fault::Mirror);
        }
        tokio::time::sleep(REST / 5).await;
    }
    Ok(())
}

struct Mirror<'a> {
    run: &'a Run<'a>,
    vault: &'static str,
    folder: String,
    /// How often a command was run again. The attempt that had failed may still take effect.
    repeats: Cell<u32>,
}

impl Mirror<'_> {
    async fn perform(&self, rng: &mut StdRng) -> Result<()> {
        let (run, began) = (self.run, self.run.history.now());
        let first: Contents = NAMES.map(|name| (name, rng.random())).into();
        let mut second = first.clone();
        second.remove("removed");
        second.insert("sub/changed", rng.random());
        for contents in [&first, &second] {
            self.put(contents).await?;
        }
        // The clients' prunes keep only the last version, and so would forget what was removed.
        let _no_prunes = run.pruning.write().await;
        self.put(&Contents::new()).await?;
        let restore = async |vault: &Vault| {
            if self.repeats.get() == 0 || !self.list(vault).await?.contains(&"kept") {
                vault.undo_removal(&self.path("")?).await?;
            }
            Ok(())
        };
        if self
            .change(Action::Restore, restore, &second)
            .await
            .is_none()
        {
            return Ok(());
        }
        // From here on they are files like any other, which clients read and the checker judges.
        for (name, value) in second {
            let (vault, path) = (self.vault, format!("{}/{name}", self.folder));
            run.history.events().push(Event {
                client: (CLIENT, 0),
                file: File { vault, path },
                began,
                ended: run.history.now(),
                deed: OperationKind::Write { value, error: None },
            });
        }
        Ok(())
    }

    fn path(&self, name: &str) -> shardkeep::Result<VaultPath> {
        let path = format!("{}/{name}", self.folder);
        VaultPath::parse(path.trim_end_matches('/').as_bytes())
    }

    async fn put(&self, contents: &Contents) -> Result<()> {
        let source = tempfile::tempdir_in(&self.run.net.dir)?;
        for (name, value) in contents {
            let path = source.path().join(name);
            fs::create_dir_all(path.parent().unwrap_or(Path::new(".")))?;
            fs::write(path, files::content(*value))?;
        }
        let options = PutOptions {
            delete: true,
            ..PutOptions::default()
        };
        let put = async |vault: &Vault| {
            let (target, progress) = (self.path("")?, Progress::default());
            let put = vault.put_with(source.path(), &target, &options, &progress);
            put.await.map(drop)
        };
        self.change(Action::Mirror, put, contents).await;
        Ok(())
    }

    /// Runs `command` until it succeeds, and checks that the folder then has the files `expected`.
    async fn change(
        &self,
        action: Action,
        command: impl AsyncFn(&Vault) -> shardkeep::Result<()>,
        expected: &Contents,
    ) -> Option<()> {
        let (run, attempts) = (self.run, Cell::new(0));
        let counted = async |vault: &Vault| {
            let is_repeated = attempts.replace(attempts.get() + 1) > 0;
            self.repeats.update(|count| count + u32::from(is_repeated));
            command(vault).await
        };
        run.persist(action, self.vault, counted).await?;
        let list = async |vault: &Vault| self.list(vault).await;
        let found = run.persist(Action::Read, self.vault, list).await?;
        let lacks = expected.keys().any(|name| !found.contains(name));
        // A file that a failed attempt stores late wins over a removal that had not seen it.
        let has_more = found.len() > expected.len() && self.repeats.get() == 0;
        if lacks || has_more {
            let (vault, folder, expected) = (self.vault, &self.folder, expected.keys());
            run.history.find(Finding {
                kind: FindingKind::WrongMirror,
                at: run.history.now(),
                detail: format!(
                    "after {action:?}, {vault}:{folder} has {found:?}, not {expected:?}"
                ),
            });
        }
        Some(())
    }

    async fn list(&self, vault: &Vault) -> shardkeep::Result<Vec<&'static str>> {
        let (catalogue, mut found) = (vault.catalogue().await?, Vec::new());
        for name in NAMES {
            found.extend(catalogue.find(&self.path(name)?).await?.map(|_| name));
        }
        Ok(found)
    }
}
