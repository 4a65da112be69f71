//! A TTP's copy of the Raft log, and its vote, on disk. All is synced before openraft hears of it.

use std::{
    fmt::Debug,
    ops::RangeBounds,
    path::{Path, PathBuf},
    sync::Arc,
    time::Duration,
};

use anyhow::{Context, Result, bail};
use openraft::{
    AnyError, Entry, LogId, LogState, RaftLogReader, StorageError, StorageIOError, Vote,
    storage::{LogFlushed, RaftLogStorage},
};
use redb::{ReadableTable, TableDefinition, WriteTransaction};
use serde::{Serialize, de::DeserializeOwned};
use shardkeep_protocol::{
    cipher::Secret,
    codec, file,
    id::{JournalId, TtpKey},
    time::Timestamp,
};
use tokio::{
    sync::{Mutex, watch},
    task::block_in_place,
    time::sleep,
};

use super::{ReplicaId, Types, entry_tag::Tagger, journal_disk::JournalDisk};
use crate::store::Anchor;

const ENTRIES: TableDefinition<u64, &[u8]> = TableDefinition::new("motions");
const NOTES: TableDefinition<&str, &[u8]> = TableDefinition::new("notes");
const ID: &str = "id";
const FOUNDER: &str = "founder";
const VOTE: &str = "vote";
const RUN: &str = "run";
/// The proposals in one message are cut off once they pass this size, so that it arrives in time.
const BATCH: usize = 128 << 10;

const RETRY: Duration = Duration::from_secs(1);

type Stored<T> = Result<T, StorageError<ReplicaId>>;

/// Each key has a journal of its own, so a machine can be given a new key and lose nothing.
pub fn journal_file(folder: &Path, ttp: TtpKey) -> PathBuf {
    folder.join(format!("journal-{}.redb", ttp.short()))
}

#[derive(Clone)]
pub struct Journal {
    pub id: ReplicaId,
    /// The start of this run: now, or later than the last run's if the clock has gone back.
    pub opened: Timestamp,
    disk: Arc<JournalDisk>,
    tagger: Tagger,
    /// Held by a write until it has succeeded.
    writing: Arc<Mutex<()>>,
}

impl Journal {
    /// One that exists opens even if it cannot be written.
    pub fn open(folder: &Anchor, ttp: TtpKey, tag_key: Option<&Secret>) -> Result<Self> {
        let path = journal_file(folder.path(), ttp);
        let open = || {
            let disk = Arc::new(JournalDisk::open(folder, &path)?);
            let journal = settle(&disk, ID, JournalId::random())?;
            file::sync_folder(folder.path())?;
            let last: Timestamp = note(&disk, RUN)?.unwrap_or_default();
            let this = Self {
                id: ReplicaId { ttp, journal },
                opened: Timestamp::now().max(last.plus(Duration::from_millis(1))),
                disk,
                tagger: Tagger::new(tag_key, journal),
                writing: Arc::default(),
            };
            if tag_key.is_some() {
                this.check_tags()?;
            }
            this.note_run()?;
            anyhow::Ok(this)
        };
        block_in_place(open).with_context(|| {
            if tag_key.is_some() {
                // Nobody can move a file on an appliance.
                return "cannot open its journal".into();
            }
            format!(
                "cannot open {}; if it is damaged, move it away, and the other TTPs will refill it \
                 (a lone TTP needs `shardkeep network recover`)",
                file::show(&path)
            )
        })
    }

    /// Why it cannot be written, while it cannot.
    pub fn fault(&self) -> &watch::Sender<Option<String>> {
        &self.disk.fault
    }

    /// Mends what has happened to the file, and tries whether a fault has passed. It blocks.
    pub fn look_after(&self) -> Result<()> {
        let has_fault = self.fault().borrow().is_some();
        // A write that waits is the better trial: it may need more room than a note.
        match self.writing.try_lock() {
            Ok(_idle) if has_fault => self.note_run(),
            _ => self.disk.look_after(),
        }
    }

    fn note_run(&self) -> Result<()> {
        let written = self.disk.write(|c| set_note(c, RUN, &self.opened));
        written.map(drop)
    }

    /// The journal with which this one's Raft group began. Journals of two Raft groups never mix.
    pub fn founder(&self) -> Result<Option<JournalId>> {
        note(&self.disk, FOUNDER)
    }

    /// Joins the Raft group of `founder`, unless this journal belongs to another.
    pub fn join(&self, founder: JournalId) -> Result<bool> {
        let own = match self.founder()? {
            Some(own) => own,
            None => block_in_place(|| settle(&self.disk, FOUNDER, founder))?,
        };
        Ok(own == founder)
    }

    /// Waits for as long as the journal cannot be written: openraft would take an error as final.
    async fn change(
        &self,
        make: impl Fn(&WriteTransaction) -> Result<(), redb::Error> + Sync,
    ) -> Result<()> {
        let _writing = self.writing.lock().await;
        while !block_in_place(|| self.disk.write(&make))? {
            sleep(RETRY).await;
        }
        Ok(())
    }

    fn read(&self, range: impl RangeBounds<u64>, most: usize) -> Result<Vec<Entry<Types>>> {
        let bounds = (range.start_bound().cloned(), range.end_bound().cloned());
        self.disk.read(|reader| {
            let (mut entries, mut size) = (Vec::new(), 0);
            let table = reader.open_table(ENTRIES)?;
            for stored in table.range(bounds)? {
                let (index, bytes) = stored?;
                let entry =
                    codec::decode(self.tagger.check(&table, index.value(), bytes.value())?);
                entries
                    .push(entry.context("a later version wrote an entry; run that version again")?);
                size += bytes.value().len();
                if size >= most {
                    break;
                }
            }
            Ok(entries)
        })
    }

    /// A TTP must not vote with a journal that it could not replay.
    fn check_tags(&self) -> Result<()> {
        let mut next = 0;
        while let Some(last) = self.read(next.., BATCH)?.last() {
            next = last.log_id.index + 1;
        }
        Ok(())
    }

    fn last(&self) -> Result<Option<LogId<ReplicaId>>> {
        let last = self.disk.read(|reader| {
            let table = reader.open_table(ENTRIES)?;
            Ok(table.last()?.map(|(index, _)| index.value()))
        })?;
        let last = self.read(last.unwrap_or(0).., 0)?.pop();
        Ok(last.map(|entry| entry.log_id))
    }
}

fn note<T: DeserializeOwned>(disk: &JournalDisk, name: &str) -> Result<Option<T>> {
    disk.read(|reader| {
        let notes = reader.open_table(NOTES)?;
        let found = notes.get(name)?;
        Ok(found.map(|note| codec::decode(note.value())).transpose()?)
    })
}

fn set_note(
    change: &WriteTransaction,
    name: &str,
    value: &impl Serialize,
) -> Result<(), redb::Error> {
    let mut notes = change.open_table(NOTES)?;
    notes.insert(name, &codec::encode(value)[..])?;
    Ok(())
}

/// The note `name`, which becomes `proposed` if there is none yet.
fn settle(disk: &JournalDisk, name: &str, proposed: JournalId) -> Result<JournalId> {
    disk.write(|change| {
        change.open_table(ENTRIES)?;
        let is_new = change.open_table(NOTES)?.get(name)?.is_none();
        match is_new {
            true => set_note(change, name, &proposed),
            false => Ok(()),
        }
    })?;
    let (settled, fault) = (note(disk, name), disk.fault.borrow().clone());
    match (settled, fault) {
        (Ok(Some(settled)), _) => Ok(settled),
        (_, Some(why)) => bail!(why),
        (settled, None) => settled?.context("a note has vanished"),
    }
}

fn unreadable(error: anyhow::Error) -> StorageError<ReplicaId> {
    StorageIOError::read(AnyError::error(format!("{error:#}"))).into()
}

fn unwritable(error: anyhow::Error) -> StorageError<ReplicaId> {
    StorageIOError::write(AnyError::error(format!("{error:#}"))).into()
}

/// The answer to what openraft asks only when it compacts, which is switched off.
pub(super) fn kept_whole() -> StorageError<ReplicaId> {
    unwritable(anyhow::anyhow!("the journal is never compacted"))
}

impl RaftLogReader<Types> for Journal {
    async fn try_get_log_entries<R>(&mut self, range: R) -> Stored<Vec<Entry<Types>>>
    where
        R: RangeBounds<u64> + Clone + Debug + Send,
    {
        self.read(range, usize::MAX).map_err(unreadable)
    }

    async fn limited_get_log_entries(&mut self, start: u64, end: u64) -> Stored<Vec<Entry<Types>>> {
        self.read(start..end, BATCH).map_err(unreadable)
    }
}

impl RaftLogStorage<Types> for Journal {
    type LogReader = Self;

    async fn get_log_state(&mut self) -> Stored<LogState<Types>> {
        Ok(LogState {
            last_purged_log_id: None,
            last_log_id: self.last().map_err(unreadable)?,
        })
    }

    async fn get_log_reader(&mut self) -> Self {
        self.clone()
    }

    async fn save_vote(&mut self, vote: &Vote<ReplicaId>) -> Stored<()> {
        let saved = self.change(|change| set_note(change, VOTE, vote));
        saved.await.map_err(unwritable)
    }

    /// A TTP that starts believes in no leader. One that led must win again, which it cannot if its
    /// journal is an old copy.
    async fn read_vote(&mut self) -> Stored<Option<Vote<ReplicaId>>> {
        let vote: Option<Vote<ReplicaId>> = note(&self.disk, VOTE).map_err(unreadable)?;
        Ok(vote.map(|vote| Vote {
            committed: false,
            ..vote
        }))
    }

    async fn append<I>(&mut self, entries: I, flushed: LogFlushed<Types>) -> Stored<()>
    where
        I: IntoIterator<Item = Entry<Types>> + Send,
    {
        let entries: Vec<_> = entries.into_iter().collect();
        let append = |change: &WriteTransaction| {
            let mut table = change.open_table(ENTRIES)?;
            for entry in &entries {
                let index = entry.log_id.index;
                let tagged = self.tagger.add(&table, index, codec::encode(entry))?;
                table.insert(index, &tagged[..])?;
            }
            Ok(())
        };
        self.change(append).await.map_err(unwritable)?;
        flushed.log_io_completed(Ok(()));
        Ok(())
    }

    async fn truncate(&mut self, from: LogId<ReplicaId>) -> Stored<()> {
        let truncate = |change: &WriteTransaction| {
            let mut table = change.open_table(ENTRIES)?;
            Ok(table.retain_in(from.index.., |_, _| false)?)
        };
        self.change(truncate).await.map_err(unwritable)
    }

    async fn purge(&mut self, _: LogId<ReplicaId>) -> Stored<()> {
        Err(kept_whole())
    }
}
