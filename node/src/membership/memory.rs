//! The charter and the facts on disk, so that the nodes together outlast the TTPs. All of it is
//! public and signed, so it is kept outside the store and can be read before attestation.

use std::{collections::BTreeMap, fs, panic::catch_unwind, path::Path, sync::Arc, time::Duration};

use anyhow::{Context, Result};
use parking_lot::Mutex;
use redb::{Database, ReadableDatabase, ReadableTable, TableDefinition};
use shardkeep_protocol::{
    codec,
    directory::{Directory, News},
    file,
    id::TtpKey,
};

use crate::{node::Node, worker::Worker};

const FILE: &str = "facts.redb";
/// Facts by their serials, after the charter.
const NEWS: TableDefinition<u64, &[u8]> = TableDefinition::new("news");
const CHARTER: u64 = 0;

fn open(folder: &Path) -> Result<Database> {
    let mut builder = Database::builder();
    Ok(builder.set_cache_size(1 << 20).create(folder.join(FILE))?)
}

/// What the last run knew, the charter first. The TTP has it all too, so a damaged file is dropped.
pub fn recall(folder: &Path) -> Vec<News> {
    let read = || {
        let mut news = Vec::new();
        for entry in open(folder)?.begin_read()?.open_table(NEWS)?.iter()? {
            news.push(codec::decode(entry?.1.value())?);
        }
        anyhow::Ok(news)
    };
    let path = folder.join(FILE);
    match path.exists().then(|| catch_unwind(read)) {
        None => vec![],
        Some(Ok(Ok(news))) => news,
        Some(_) => {
            tracing::warn!("{} is damaged; fetching it anew", file::show(&path));
            let _ = fs::remove_file(path);
            vec![]
        }
    }
}

/// The signer of each fact on disk, by its serial.
type Kept = BTreeMap<u64, TtpKey>;

pub async fn keep_remembering(node: Arc<Node>) {
    // Unknown at first and after a failure, and then the file is written afresh.
    let kept = Mutex::new(None::<(u64, Kept)>);
    let step = || async {
        let mut changes = node.session.changes();
        let revision = kept.lock().as_ref().map(|(revision, _)| *revision);
        while Some(node.session.directory().revision()) == revision {
            changes.changed().await?;
        }
        let (node, before) = (node.clone(), kept.lock().take().map(|(_, kept)| kept));
        let written = tokio::task::spawn_blocking(move || write(&node, before)).await?;
        *kept.lock() = Some(written.context("cannot keep the facts on disk")?);
        Ok(Some(Duration::from_millis(200)))
    };
    let worker = Worker {
        name: "remember",
        wake: &Default::default(),
        patience: node.session.timers().offline,
    };
    worker.run(step).await;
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
