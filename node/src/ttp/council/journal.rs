//! A TTP's copy of the motions, and its vote, on disk. Everything is synced before openraft hears of it.

use std::{
    fmt::Debug,
    ops::RangeBounds,
    path::{Path, PathBuf},
    sync::Arc,
};

use anyhow::{Context, Result};
use openraft::{
    AnyError, Entry, LogId, LogState, RaftLogReader, StorageError, StorageIOError, Vote,
    storage::{LogFlushed, RaftLogStorage},
};
use redb::{Database, ReadableDatabase, ReadableTable, TableDefinition, WriteTransaction};
use serde::{Serialize, de::DeserializeOwned};
use shardkeep_protocol::{
    codec, file,
    id::{JournalId, TtpKey},
    time::Timestamp,
};
use tokio::task::block_in_place;

use super::{Seat, Types};

const MOTIONS: TableDefinition<u64, &[u8]> = TableDefinition::new("motions");
const NOTES: TableDefinition<&str, &[u8]> = TableDefinition::new("notes");
const ID: &str = "id";
const FOUNDER: &str = "founder";
const VOTE: &str = "vote";
const RUN: &str = "run";
/// The motions in one message are cut off once they pass this size, so that it arrives in time.
const BATCH: usize = 128 << 10;

type Stored<T> = Result<T, StorageError<Seat>>;

/// Each key has a journal of its own, so a machine can be given a new key and lose nothing.
pub fn journal_file(folder: &Path, ttp: TtpKey) -> PathBuf {
    folder.join(format!("journal-{}.redb", ttp.short()))
}

#[derive(Clone)]
pub struct Journal {
    pub seat: Seat,
    database: Arc<Database>,
}

impl Journal {
    pub fn open(folder: &Path, ttp: TtpKey) -> Result<Self> {
        let path = journal_file(folder, ttp);
        let open = || {
            let database = Database::builder()
                .set_cache_size(4 << 20)
                .set_check_integrity_on_open(true)
                .create(&path)?;
            let journal = settle(&database, ID, JournalId::random())?;
            file::sync_folder(folder)?;
            anyhow::Ok(Self {
                seat: Seat { ttp, journal },
                database: database.into(),
            })
        };
        open().with_context(|| {
            format!(
                "cannot open {}; if it is damaged, move it away, and the other TTPs will refill it \
                 (a lone TTP needs `shardkeep network recover`)",
                file::show(&path)
            )
        })
    }

    /// The journal with which this one's council began. Journals of two councils never mix.
    pub fn founder(&self) -> Result<Option<JournalId>> {
        self.note(FOUNDER)
    }

    /// Joins the council of `founder`, unless this journal belongs to another.
    pub fn join(&self, founder: JournalId) -> Result<bool> {
        let own = match self.founder()? {
            Some(own) => own,
            None => block_in_place(|| settle(&self.database, FOUNDER, founder))?,
        };
        Ok(own == founder)
    }

    /// The start of this run: `now`, or later than the last run's if the clock has gone back.
    pub fn begin_run(&self, now: Timestamp) -> Result<Timestamp> {
        let last: Timestamp = self.note(RUN)?.unwrap_or_default();
        let start = now.max(Timestamp::from_millis(last.as_millis() + 1));
        self.set_note(RUN, &start)?;
        Ok(start)
    }

    fn note<T: DeserializeOwned>(&self, name: &str) -> Result<Option<T>> {
        let notes = self.database.begin_read()?.open_table(NOTES)?;
        let found = notes.get(name)?;
        Ok(found.map(|note| codec::decode(note.value())).transpose()?)
    }

    fn set_note(&self, name: &str, value: &impl Serialize) -> Result<()> {
        self.change(|change| {
            let mut notes = change.open_table(NOTES)?;
            notes.insert(name, &codec::encode(value)[..])?;
            Ok(())
        })
    }

    fn change(&self, make: impl FnOnce(&WriteTransaction) -> Result<()>) -> Result<()> {
        block_in_place(|| {
            let change = self.database.begin_write()?;
            make(&change)?;
            Ok(change.commit()?)
        })
    }

    fn read(&self, range: impl RangeBounds<u64>, most: usize) -> Result<Vec<Entry<Types>>> {
        let (mut entries, mut size) = (Vec::new(), 0);
        let motions = self.database.begin_read()?.open_table(MOTIONS)?;
        let bounds = (range.start_bound().cloned(), range.end_bound().cloned());
        for stored in motions.range(bounds)? {
            let (_, bytes) = stored?;
            entries.push(codec::decode(bytes.value()).context("a motion is unreadable")?);
            size += bytes.value().len();
            if size >= most {
                break;
            }
        }
        Ok(entries)
    }

    fn last(&self) -> Result<Option<LogId<Seat>>> {
        let motions = self.database.begin_read()?.open_table(MOTIONS)?;
        let last = motions.last()?.map(|(index, _)| index.value());
        let last = self.read(last.unwrap_or(0).., 0)?.pop();
        Ok(last.map(|entry| entry.log_id))
    }
}

/// The note `name`, which becomes `proposed` if there is none yet.
fn settle(database: &Database, name: &str, proposed: JournalId) -> Result<JournalId> {
    let change = database.begin_write()?;
    change.open_table(MOTIONS)?;
    let mut notes = change.open_table(NOTES)?;
    let held = notes.get(name)?.map(|note| codec::decode(note.value()));
    let settled = held.transpose()?.unwrap_or(proposed);
    notes.insert(name, &codec::encode(&settled)[..])?;
    drop(notes);
    change.commit()?;
    Ok(settled)
}

fn unreadable(error: anyhow::Error) -> StorageError<Seat> {
    StorageIOError::read(AnyError::error(format!("{error:#}"))).into()
}

fn unwritable(error: anyhow::Error) -> StorageError<Seat> {
    StorageIOError::write(AnyError::error(format!("{error:#}"))).into()
}

/// The answer to what openraft asks only when it compacts, which is switched off.
pub(super) fn kept_whole() -> StorageError<Seat> {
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

    async fn save_vote(&mut self, vote: &Vote<Seat>) -> Stored<()> {
        self.set_note(VOTE, vote).map_err(unwritable)
    }

    /// A TTP that starts believes in no leader. One that led must win again, which it cannot if its
    /// journal is an old copy.
    async fn read_vote(&mut self) -> Stored<Option<Vote<Seat>>> {
        let vote: Option<Vote<Seat>> = self.note(VOTE).map_err(unreadable)?;
        Ok(vote.map(|vote| Vote {
            committed: false,
            ..vote
        }))
    }

    async fn append<I>(&mut self, entries: I, flushed: LogFlushed<Types>) -> Stored<()>
    where
        I: IntoIterator<Item = Entry<Types>> + Send,
    {
        let append = |change: &WriteTransaction| {
            let mut motions = change.open_table(MOTIONS)?;
            for entry in entries {
                motions.insert(entry.log_id.index, &codec::encode(&entry)[..])?;
            }
            Ok(())
        };
        self.change(append).map_err(unwritable)?;
        flushed.log_io_completed(Ok(()));
        Ok(())
    }

    async fn truncate(&mut self, from: LogId<Seat>) -> Stored<()> {
        let truncate = |change: &WriteTransaction| {
            let mut motions = change.open_table(MOTIONS)?;
            Ok(motions.retain_in(from.index.., |_, _| false)?)
        };
        self.change(truncate).map_err(unwritable)
    }

    async fn purge(&mut self, _: LogId<Seat>) -> Stored<()> {
        Err(kept_whole())
    }
}
