//! The charter and the facts on disk, so that the nodes together outlast the TTPs. All of it is
//! public and signed, so it is kept outside the store and can be read before attestation.

use std::{
    collections::BTreeMap,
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
    id::{NetworkId, TtpKey},
    network::Network,
    signed::Invalid,
};
use tokio::{task::spawn_blocking, time::timeout};

use crate::{
    node::Node,
    store::{
        Folder,
        database::{copy_in_memory, is_loss},
    },
    worker::Worker,
};

const FILE: &str = "facts.redb";
/// Facts by their serials, after the charter.
const NEWS: TableDefinition<u64, &[u8]> = TableDefinition::new("news");
const CHARTER: u64 = 0;

fn open(folder: &Path) -> Result<Database> {
    let mut builder = Database::builder();
    Ok(builder.set_cache_size(1 << 20).create(folder.join(FILE))?)
}

/// The entries of the file. The TTP has them all too, so a damaged file is dropped.
fn read(path: &Path) -> Result<Vec<Vec<u8>>, redb::Error> {
    let read = || {
        let copy = copy_in_memory(&File::open(path)?)?;
        let (table, mut entries) = (copy.begin_read()?.open_table(NEWS)?, Vec::new());
        for entry in table.iter()? {
            entries.push(entry?.1.value().to_vec());
        }
        Ok(entries)
    };
    match read() {
        Err(redb::Error::TableDoesNotExist(_)) => Ok(vec![]),
        Err(error) if is_loss(&error) => {
            if fs::remove_file(path).is_ok() {
                tracing::warn!("{} is damaged; fetching it anew", file::show(path));
            }
            Ok(vec![])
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
) -> Result<Option<Directory>> {
    let path = folder.path().join(FILE);
    let later = |why| {
        anyhow!(
            "a later version wrote {} ({why}); run that version again, or delete the file to have it fetched anew",
            file::show(&path)
        )
    };
    let mut directory = charter.map(Directory::new);
    for entry in read(&path).with_context(|| format!("cannot read {}", file::show(&path)))? {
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
    Ok(directory)
}

/// The signer of each fact on disk, by its serial.
type Kept = BTreeMap<u64, TtpKey>;

/// What the last write left.
struct Written {
    revision: u64,
    kept: Kept,
    stamp: Option<Stamp>,
}

/// The file's inode, length and time, by which a change from outside shows.
type Stamp = (u64, u64, SystemTime);

fn stamp(node: &Node) -> Option<Stamp> {
    let found = fs::metadata(node.folder.path().join(FILE)).ok()?;
    Some((found.ino(), found.len(), found.modified().ok()?))
}

pub async fn keep_remembering(node: Arc<Node>) {
    // Unknown at first and after a failure, and then the file is written afresh.
    let written = Mutex::new(None::<Written>);
    let step = || async {
        let mut changes = node.session.changes();
        let revision = written.lock().as_ref().map(|written| written.revision);
        let news = async {
            while Some(node.session.directory().revision()) == revision {
                changes.changed().await?;
            }
            anyhow::Ok(())
        };
        let period = node.session.timers().offline.min(Duration::from_secs(30));
        timeout(period, news).await.unwrap_or(Ok(()))?;
        let (node, before) = (node.clone(), written.lock().take());
        let after = spawn_blocking(move || refresh(&node, before)).await?;
        *written.lock() = Some(after.context("cannot keep the facts on disk")?);
        Ok(Some(Duration::from_millis(200)))
    };
    let worker = Worker {
        name: "remember",
        wake: &Default::default(),
        patience: node.session.timers().offline,
    };
    worker.run(step).await;
}

fn refresh(node: &Node, before: Option<Written>) -> Result<Written> {
    node.folder.anchor().check()?;
    let revision = node.session.directory().revision();
    let before = match before.filter(|before| before.stamp == stamp(node)) {
        Some(before) if before.revision == revision => return Ok(before),
        Some(before) => Some(before.kept),
        // Reading drops a file that is too damaged to be written to.
        None => read(&node.folder.path().join(FILE)).map(|_| None)?,
    };
    let written = catch_unwind(AssertUnwindSafe(|| write(node, before)));
    let (revision, kept) = written.map_err(|_| anyhow!("the file made the database panic"))??;
    Ok(Written {
        revision,
        kept,
        stamp: stamp(node),
    })
}

/// The charter, and the facts that are not among `kept`.
fn unwritten(directory: &Directory, kept: Option<&Kept>) -> Vec<(u64, News)> {
    let charter = News::Charter(directory.network().charter.signed().clone());
    let facts = directory.facts();
    let facts = facts.filter(|f| kept.and_then(|k| k.get(&f.serial)) != Some(&f.signer()));
    let facts = facts.map(|fact| (fact.serial, News::Fact(fact.signed().clone())));
    facts.chain([(CHARTER, charter)]).collect()
}

fn write(node: &Node, before: Option<Kept>) -> Result<(u64, Kept)> {
    let (revision, after, new) = {
        let directory = node.session.directory();
        let after: Kept = directory.facts().map(|f| (f.serial, f.signer())).collect();
        let new = unwritten(&directory, before.as_ref());
        (directory.revision(), after, new)
    };
    let database = open(node.folder.path())?;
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
    change.commit()?;
    if before.is_none() {
        file::sync_folder(node.folder.path())?;
    }
    Ok((revision, after))
}
