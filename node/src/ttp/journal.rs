//! The TTP's commands on disk, in order. Unlike a node's index this cannot be rebuilt, so damage
//! stops the TTP.

use std::path::Path;

use anyhow::{Context, Result};
use redb::{Database, ReadableDatabase, ReadableTable, TableDefinition};
use shardkeep_protocol::{codec, file, time::Timestamp};

use super::state::Command;

const FILE: &str = "journal.redb";
const COMMANDS: TableDefinition<u64, &[u8]> = TableDefinition::new("commands");
const TERM: TableDefinition<(), u64> = TableDefinition::new("term");

pub struct Journal {
    database: Database,
    next: u64,
}

impl Journal {
    pub fn open(folder: &Path) -> Result<Self> {
        let path = folder.join(FILE);
        let open = || {
            let database = Database::builder()
                .set_cache_size(4 << 20)
                .set_check_integrity_on_open(true)
                .create(&path)?;
            let change = database.begin_write()?;
            change.open_table(COMMANDS)?;
            change.commit()?;
            file::sync_folder(folder)?;
            anyhow::Ok(Self { database, next: 0 })
        };
        open().with_context(|| {
            format!(
                "cannot open {}; if it is damaged, restore its latest copy",
                file::show(&path)
            )
        })
    }

    pub fn replay(&mut self, mut apply: impl FnMut(Command)) -> Result<()> {
        for entry in self.database.begin_read()?.open_table(COMMANDS)?.iter()? {
            let (number, command) = entry?;
            apply(
                codec::decode(command.value())
                    .context("a command in the TTP's journal is unreadable")?,
            );
            self.next = number.value() + 1;
        }
        Ok(())
    }

    pub fn append(&mut self, command: &Command) -> Result<()> {
        let change = self.database.begin_write()?;
        change
            .open_table(COMMANDS)?
            .insert(self.next, &codec::encode(command)[..])?;
        change.commit()?;
        self.next += 1;
        Ok(())
    }

    /// The start of this run: `now`, or later than the last run's if the clock has gone back.
    pub fn begin_term(&mut self, now: Timestamp) -> Result<Timestamp> {
        let change = self.database.begin_write()?;
        let mut table = change.open_table(TERM)?;
        let start = now
            .as_millis()
            .max(table.get(())?.map_or(0, |last| last.value() + 1000));
        table.insert((), start)?;
        drop(table);
        change.commit()?;
        Ok(Timestamp::from_millis(start))
    }
}
