//! The file under the journal. When it cannot be written, as on a full disk, the TTP stands aside
//! and its writes wait, so that it neither stops the storage node beside it nor needs a restart.

use std::{fs::File, path::Path};

use anyhow::{Result, bail};
use parking_lot::Mutex;
use redb::{Database, ReadTransaction, ReadableDatabase, WriteTransaction};
use tokio::sync::watch;

use crate::{
    restart::Restart,
    store::{
        Anchor,
        database::{DatabaseError, GuardedDatabase, is_loss},
        make_room,
    },
};

const CACHE: usize = 4 << 20;

pub struct JournalDisk {
    anchor: Anchor,
    database: GuardedDatabase,
    /// What is read while the file does not open, since even opening it writes.
    copy: Mutex<Option<Database>>,
    /// Why it cannot be written, until it has been again.
    pub fault: watch::Sender<Option<String>>,
}

/// Whether `error` can go away with the journal as it is.
fn may_pass(error: &DatabaseError) -> bool {
    match error {
        DatabaseError::Absent(_) | DatabaseError::Redb(redb::Error::PreviousIo) => true,
        DatabaseError::Redb(error @ redb::Error::Io(_)) => !is_loss(error),
        _ => false,
    }
}

impl JournalDisk {
    pub fn open(anchor: &Anchor, path: &Path) -> Result<Self> {
        anchor.check()?;
        if !path.try_exists()? {
            File::create_new(path)?;
        }
        Ok(Self {
            anchor: anchor.clone(),
            database: GuardedDatabase::new(anchor, path, CACHE, true)?,
            copy: Mutex::default(),
            fault: Default::default(),
        })
    }

    pub fn read<T>(&self, work: impl Fn(&ReadTransaction) -> Result<T>) -> Result<T> {
        let read = |database: &Database| work(&database.begin_read()?);
        if self.copy.lock().is_none() {
            match self.database.read(read) {
                Ok(Ok(value)) => return Ok(value),
                Err(error) if !may_pass(&error) => return Err(error.into()),
                // A failed write beside it fails a read too. Any other error comes again.
                _ => {}
            }
        }
        let mut copy = self.copy.lock();
        match &*copy {
            Some(copy) => read(copy),
            None => read(copy.insert(self.database.copy_in_memory()?)),
        }
    }

    /// Commits durably. Returns whether it did; if not, `fault` says why, and it may be tried again.
    pub fn write(
        &self,
        make: impl FnOnce(&WriteTransaction) -> Result<(), redb::Error>,
    ) -> Result<bool> {
        make_room(&self.anchor);
        let written = self.database.write(|database| {
            let change = database.begin_write()?;
            make(&change)?;
            Ok::<_, redb::Error>(change.commit()?)
        });
        *self.copy.lock() = None;
        let written = written.and_then(|committed| Ok(committed?));
        if written.is_err() {
            self.database.close();
        } else if self.fault.send_if_modified(|fault| fault.take().is_some()) {
            tracing::info!("the TTP's journal can be written again");
        }
        self.conclude(written)
    }

    /// Puts the file back if it was deleted or replaced.
    pub fn look_after(&self) -> Result<()> {
        self.conclude(self.database.look_after()).map(drop)
    }

    fn conclude(&self, outcome: Result<(), DatabaseError>) -> Result<bool> {
        let why = match outcome {
            Ok(()) => return Ok(true),
            Err(DatabaseError::Overwritten) => {
                bail!(Restart(
                    "something has overwritten the TTP's journal".into()
                ))
            }
            Err(error) if !may_pass(&error) => bail!(error),
            Err(DatabaseError::Absent(why)) => why.to_string(),
            Err(error) => format!(
                "its journal cannot be written ({error}); make room on its disk, or mend that"
            ),
        };
        if self.fault.send_replace(Some(why.clone())).is_none() {
            tracing::error!("the TTP stands aside: {why}");
        }
        Ok(false)
    }
}
