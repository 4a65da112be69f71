//! The charter and the facts on disk, so that the nodes together outlast the TTPs. All of it is
//! public and signed, so it is kept outside the store and can be read before attestation.

use std::{
    fs::{self, File},
    os::unix::fs::MetadataExt,
    panic::{AssertUnwindSafe, catch_unwind},
    path::Path,
    sync::Arc,
    time::{Duration, SystemTime},
};

use anyhow::{Context, Result, anyhow};
use parking_lot::Mutex;
use redb::{Database, ReadableDatabase, ReadableTable, TableDefinition};
use shardkeep_protocol::{
    codec,
    directory::{Directory, News},
    file,
    id::NetworkId,
    net::Session,
    network::Network,
    signed::Invalid,
};
use tokio::{task::spawn_blocking, time::timeout};

use super::facts::{Facts, Position, SavedPosition, Signers, signers};
use crate::{
    store::{
        Anchor, Folder,
        database::{copy_in_memory, is_loss},
    },
    worker::Worker,
};

const FILE: &str = "facts.redb";
/// Facts by their serials, after the charter.
const NEWS: TableDefinition<u64, &[u8]> = TableDefinition::new("news");
const CHARTER: u64 = 0;
/// How far the facts are known to have no gaps.
const POSITION: TableDefinition<(), &[u8]> = TableDefinition::new("position");

fn open(folder: &Path) -> Result<Database> {
    let mut builder = Database::builder();
    Ok(builder.set_cache_size(1 << 20).create(folder.join(FILE))?)
}

#[derive(Default)]
struct Contents {
    news: Vec<Vec<u8>>,
    position: Option<SavedPosition>,
}

/// The TTP has them all too, so a damaged file is dropped.
fn read(path: &Path) -> Result<Contents, redb::Error> {
    let read = || {
        let copy = copy_in_memory(&File::open(path)?)?;
        let (reader, mut news) = (copy.begin_read()?, Vec::new());
        for entry in reader.open_table(NEWS)?.iter()? {
            news.push(entry?.1.value().to_vec());
        }
        // Without it, all facts are pulled.
        let position =
            || codec::decode(reader.open_table(POSITION).ok()?.get(()).ok()??.value()).ok();
        Ok(Contents {
            news,
            position: position(),
        })
    };
    match read() {
        Err(redb::Error::TableDoesNotExist(_)) => Ok(Contents::default()),
        Err(error) if is_loss(&error) => {
            if fs::remove_file(path).is_ok() {
                tracing::warn!("{} is damaged; fetching it anew", file::show(path));
            }
            Ok(Contents::default())
        }
        outcome => outcome,
    }
}

/// What the last run knew, on top of `charter` if there is one. The file has passed its checksums,
/// so what cannot be decoded is from a later version, and going on would drop it.
pub fn recall(
    folder: &Folder,
    root: NetworkId,
    charter: Option<Network>,
) -> Result<(Option<Directory>, Facts)> {
    let path = folder.path().join(FILE);
    let later = |why| {
        anyhow!(
            "a later version wrote {} ({why}); run that version again, or delete the file to have it fetched anew",
            file::show(&path)
        )
    };
    let mut directory = charter.map(Directory::new);
    let contents = read(&path).with_context(|| format!("cannot read {}", file::show(&path)))?;
    for entry in contents.news {
        let learnt = match (codec::decode(&entry).map_err(later)?, &mut directory) {
            (news, Some(directory)) => directory.learn(news).map(drop),
            (News::Charter(charter), None) => {
                (charter.check(root)).map(|network| directory = Some(Directory::new(network)))
            }
            (_, None) => Ok(()),
        };
        if let Err(Invalid::Encoding(why)) = learnt {
            return Err(later(why));
        }
    }
    let saved = contents.position.zip(directory.as_ref());
    let facts = saved.map(|(saved, directory)| Facts::recalled(saved, directory));
    Ok((directory, facts.unwrap_or_default()))
}

/// Keeps the file in step with the directory.
pub(super) struct FactFile {
    pub session: Arc<Session>,
    pub facts: Arc<Facts>,
    pub folder: Anchor,
}

/// The directory's revision and the position, one of which changes whenever the file should.
type Version = (u64, Option<Position>);

/// What the last write left.
struct Written {
    version: Version,
    kept: Signers,
    stamp: Option<Stamp>,
}

/// The file's inode, length and time, by which a change from outside shows.
type Stamp = (u64, u64, SystemTime);

impl FactFile {
    fn stamp(&self) -> Option<Stamp> {
        let found = fs::metadata(self.folder.path().join(FILE)).ok()?;
        Some((found.ino(), found.len(), found.modified().ok()?))
    }

    pub async fn keep_writing(self: Arc<Self>) {
        // Unknown at first and after a failure, and then the file is written afresh.
        let written = Mutex::new(None::<Written>);
        let step = || async {
            let mut changes = self.session.changes();
            let version = written.lock().as_ref().map(|written| written.version);
            let news = async {
                while Some(self.version()) == version {
                    changes.changed().await?;
                }
                anyhow::Ok(())
            };
            let period = self.session.timers().offline.min(Duration::from_secs(30));
            timeout(period, news).await.unwrap_or(Ok(()))?;
            let (file, before) = (self.clone(), written.lock().take());
            let after = spawn_blocking(move || file.refresh(before)).await?;
            *written.lock() = Some(after.context("cannot keep the facts on disk")?);
            Ok(Some(Duration::from_millis(200)))
        };
        let worker = Worker {
            name: "remember",
            wake: &Default::default(),
            max_backoff: self.session.timers().offline,
        };
        worker.run(step).await;
    }

    fn refresh(&self, before: Option<Written>) -> Result<Written> {
        self.folder.check()?;
        let before = match before.filter(|before| before.stamp == self.stamp()) {
            Some(before) if before.version == self.version() => return Ok(before),
            Some(before) => Some(before.kept),
            // Reading drops a file that is too damaged to be written to.
            None => read(&self.folder.path().join(FILE)).map(|_| None)?,
        };
        let written = catch_unwind(AssertUnwindSafe(|| self.write(before)));
        let (version, kept) =
            written.map_err(|_| anyhow!("the file made the database panic"))??;
        Ok(Written {
            version,
            kept,
            stamp: self.stamp(),
        })
    }

    fn write(&self, before: Option<Signers>) -> Result<(Version, Signers)> {
        let position = self.facts.to_save();
        let (revision, after, new) = {
            let directory = self.session.directory();
            let after = signers(&directory);
            let new = unwritten(&directory, before.as_ref());
            (directory.revision(), after, new)
        };
        let database = open(self.folder.path())?;
        let change = database.begin_write()?;
        if before.is_none() {
            change.delete_table(NEWS)?;
        }
        let mut table = change.open_table(NEWS)?;
        for (serial, _) in before.iter().flatten() {
            if !after.contains_key(serial) {
                table.remove(serial)?;
            }
        }
        for (serial, news) in new {
            table.insert(serial, &codec::encode(&news)[..])?;
        }
        drop(table);
        if let Some(saved) = position.and_then(|position| self.facts.tagged(position, &after)) {
            change
                .open_table(POSITION)?
                .insert((), &codec::encode(&saved)[..])?;
        }
        change.commit()?;
        if before.is_none() {
            file::sync_folder(self.folder.path())?;
        }
        Ok(((revision, position), after))
    }

    fn version(&self) -> Version {
        let position = self.facts.to_save();
        (self.session.directory().revision(), position)
    }
}

/// The charter, and the facts that are not among `kept`.
fn unwritten(directory: &Directory, kept: Option<&Signers>) -> Vec<(u64, News)> {
    let charter = News::Charter(directory.network().charter.signed().clone());
    let facts = directory.facts();
    let facts = facts.filter(|f| kept.and_then(|k| k.get(&f.serial)) != Some(&f.signer()));
    let facts = facts.map(|fact| (fact.serial, News::Fact(fact.signed().clone())));
    facts.chain([(CHARTER, charter)]).collect()
}
