//! The vaults' logs. A record is taken only after those that it depends on, so a log has no holes
//! and its order of arrival is one in which another node can take it.

use std::{collections::HashSet, sync::Arc};

use serde::{Deserialize, Serialize};
use shardkeep_protocol::{
    holder,
    id::{NodeId, RecordId, StoreId, UserId, VaultId},
    limits::{PAGE, RECORD_PAGE},
    log::{self, AccessList, Checked, Commit, Record, Right},
    placement::{Descriptor, Placement},
    signed::Signed,
    time::Timestamp,
    wire::{Denial, VaultReply},
};

use super::{
    Result, Store, StoreError, VaultState,
    index::{Key, Read, Table, Writer},
};

/// Who hands over records.
#[derive(Clone, Copy)]
pub enum Source {
    /// A user, who must have the right to write at this moment.
    User(UserId),
    /// Another holder, which applied that rule when it took them.
    Holder,
}

/// How far another node's log has been pulled.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Cursor {
    pub store: StoreId,
    pub after: u64,
}

fn record_key(vault: VaultId, id: RecordId) -> Key {
    Key::of(vault).and(id.as_bytes())
}

/// Beside a commit in `Records`: when its author handed it over, by this node's clock.
fn received_key(vault: VaultId, id: RecordId) -> Key {
    record_key(vault, id).and(b"t")
}

pub(super) fn load(from: &impl Read, vault: &Descriptor, id: RecordId) -> Result<Option<Checked>> {
    let signed = from.get::<Signed<Record>>(Table::Records, &record_key(vault.id(), id))?;
    let checked = signed.map(|signed| signed.check(vault)).transpose();
    checked.map_err(|why| StoreError::later_version(format!("a stored record: {why}")))
}

fn require(from: &impl Read, vault: &Descriptor, id: RecordId) -> Result<Checked> {
    load(from, vault, id)?.ok_or(StoreError::Index("a record is missing".into()))
}

pub(super) fn ids_in(from: &impl Read, table: Table, vault: VaultId) -> Result<Vec<RecordId>> {
    let entries = from.entries::<()>(table, &Key::of(vault), None, usize::MAX)?;
    Ok(entries
        .into_iter()
        .filter_map(|(id, ())| id.try_into().ok().map(RecordId::from_bytes))
        .collect())
}

/// As many of `records` as fit in one message.
fn page(records: impl Iterator<Item = Result<Signed<Record>>>) -> Result<Vec<Signed<Record>>> {
    let (mut page, mut size) = (Vec::new(), 0);
    for record in records.take(PAGE) {
        let record = record?;
        size += record.size();
        if size > RECORD_PAGE {
            break;
        }
        page.push(record);
    }
    Ok(page)
}

impl Store {
    /// The access list, if it is in memory.
    pub fn known_access(&self, vault: VaultId) -> Option<Arc<AccessList>> {
        self.access.read().get(&vault).cloned()
    }

    pub fn access(&self, vault: &Descriptor) -> Result<Arc<AccessList>> {
        let _changing = self.changing.lock();
        self.access_locked(vault)
    }

    fn access_locked(&self, vault: &Descriptor) -> Result<Arc<AccessList>> {
        if let Some(list) = self.known_access(vault.id()) {
            return Ok(list);
        }
        let records = self.index.read(|reader| {
            let ids = ids_in(reader, Table::Access, vault.id())?;
            ids.into_iter()
                .map(|id| require(reader, vault, id))
                .collect::<Result<Vec<_>>>()
        })?;
        let list = Arc::new(AccessList::new(vault.owner, &records));
        self.access.write().insert(vault.id(), list.clone());
        Ok(list)
    }

    /// Checks `records` as they came off the wire, adds all of them or none, and returns them.
    pub fn receive(
        &self,
        placement: &Placement,
        records: Vec<Signed<Record>>,
        source: Source,
    ) -> Result<Vec<Checked>> {
        let check = |record: Signed<Record>| record.check(&placement.vault);
        let checked: std::result::Result<Vec<_>, _> = records.into_iter().map(check).collect();
        let checked = checked.map_err(Denial::malformed)?;
        self.append(placement, &checked, source)?;
        Ok(checked)
    }

    /// Adds all of `records` or none.
    pub fn append(&self, placement: &Placement, records: &[Checked], source: Source) -> Result<()> {
        let vault = placement.id();
        let _changing = self.changing.lock();
        let mut access = AccessList::clone(&*self.access_locked(&placement.vault)?);
        // Checked under the lock, so that no write slips in behind a revocation.
        if matches!(source, Source::User(user) if !access.allows(user, Right::Write)) {
            return Err(Denial::Forbidden.into());
        }
        // Other authors' earlier records are ones that this node missed, and others have taken.
        let is_callers = |record: &Checked| {
            let is_last = records.last().is_some_and(|last| last.id == record.id);
            matches!(source, Source::User(user) if is_last || record.author() == user)
        };
        self.change_locked(vault, |writer, state| {
            let mut new_commits = Vec::new();
            for record in records {
                let key = record_key(vault, record.id);
                if writer.contains(Table::Records, &key)? {
                    continue;
                }
                match record.commit() {
                    Some(_) if !access.ever_wrote(record.author()) => {
                        return Err(Denial::Forbidden.into());
                    }
                    Some(commit) => {
                        if is_callers(record) {
                            state.trash.admit(writer, vault, commit)?;
                            new_commits.push(record);
                            let key = received_key(vault, record.id);
                            writer.put(Table::Records, &key, &Timestamp::now())?;
                        }
                        add_commit(writer, state, placement, record.id, commit)?;
                        super::trash::add_claims(writer, state, &placement.vault, record, commit)?;
                    }
                    None => writer.put(Table::Access, &key, &())?,
                }
                access.insert(record);
                state.records += 1;
                state.arrivals += 1;
                writer.put(Table::Records, &key, record.signed())?;
                writer.put(
                    Table::Arrivals,
                    &Key::of(vault).and(state.arrivals.to_be_bytes()),
                    &record.id,
                )?;
            }
            let last = records.last().filter(|last| is_callers(last));
            let mut judged = new_commits.into_iter().chain(last);
            Ok(judged.try_for_each(|record| holder::admits(&access, record))?)
        })?;
        self.access.write().insert(vault, Arc::new(access));
        Ok(())
    }

    pub fn view(
        &self,
        vault: &Descriptor,
        have: &[RecordId],
        theirs: &[RecordId],
    ) -> Result<VaultReply> {
        let have: HashSet<_> = have.iter().collect();
        let list = match self.known_access(vault.id()) {
            Some(list) => list,
            None => self.access(vault)?,
        };
        self.index.read(|reader| {
            let heads = ids_in(reader, Table::Heads, vault.id())?;
            let access = ids_in(reader, Table::Access, vault.id())?;
            let mut commits = Vec::new();
            if !heads.iter().all(|head| have.contains(head)) {
                let (of, recent) = (vault.id(), &self.record_cache);
                let get = |id| recent.get_or_load((of, id), || require(reader, vault, id));
                commits = log::frontier(&list, heads.iter().copied(), get)?.visited;
            }
            let grants = access.iter().filter(|id| !have.contains(id));
            let grants = grants.map(|id| Ok(require(reader, vault, *id)?.signed().clone()));
            let commits = commits
                .iter()
                .filter(|c| !have.contains(&c.id))
                .map(|c| Ok(c.signed().clone()));
            let records = page(grants.chain(commits))?;
            let mut covers = Vec::new();
            for id in theirs.iter().filter(|id| !heads.contains(id)) {
                covers.extend(
                    reader
                        .contains(Table::Records, &record_key(vault.id(), *id))?
                        .then_some(*id),
                );
            }
            Ok(VaultReply::View {
                heads,
                covers,
                access,
                records,
            })
        })
    }

    pub fn records(&self, vault: VaultId, ids: &[RecordId]) -> Result<Vec<Signed<Record>>> {
        self.index.read(|reader| {
            page(ids.iter().filter_map(|id| {
                reader
                    .get(Table::Records, &record_key(vault, *id))
                    .transpose()
            }))
        })
    }

    /// When each of `commits` came from its author, if it did.
    pub(crate) fn received(
        &self,
        vault: VaultId,
        commits: &[RecordId],
    ) -> Result<Vec<Option<Timestamp>>> {
        self.index.read(|reader| {
            let time = |id: &RecordId| reader.get(Table::Records, &received_key(vault, *id));
            commits.iter().map(time).collect()
        })
    }

    pub fn missing_records(&self, vault: VaultId, ids: &[RecordId]) -> Result<Vec<RecordId>> {
        self.index.read(|reader| {
            let lacks = |id: &RecordId| {
                reader
                    .contains(Table::Records, &record_key(vault, *id))
                    .map(|has| (!has).then_some(*id))
            };
            ids.iter().filter_map(|id| lacks(id).transpose()).collect()
        })
    }

    pub fn ids(&self, vault: VaultId, cursor: Cursor) -> Result<VaultReply> {
        let after = if cursor.store == self.id {
            cursor.after
        } else {
            0
        };
        let start = after.to_be_bytes();
        let entries = self
            .index
            .read(|r| r.entries(Table::Arrivals, &Key::of(vault), Some(&start), PAGE))?;
        let number = |(key, _): &(Vec<u8>, _)| key[..].try_into().ok().map(u64::from_be_bytes);
        let last = entries.last().and_then(number).unwrap_or(after);
        Ok(VaultReply::Ids {
            ids: entries.into_iter().map(|(_, id)| id).collect(),
            last,
        })
    }

    pub fn cursor(&self, vault: VaultId, node: NodeId) -> Result<Cursor> {
        let key = Key::of(vault).and(node.as_bytes());
        Ok(self
            .index
            .read(|reader| reader.get(Table::Cursors, &key))?
            .unwrap_or_default())
    }

    pub fn set_cursor(&self, vault: VaultId, node: NodeId, cursor: Cursor) -> Result<()> {
        self.change(vault, |writer, _| {
            writer.put(
                Table::Cursors,
                &Key::of(vault).and(node.as_bytes()),
                &cursor,
            )
        })
    }

    /// Records that the log holds all that was acknowledged before `epoch`.
    pub fn set_synced(&self, vault: VaultId, epoch: u64) -> Result<()> {
        self.change(vault, |_, state| {
            state.synced = state.synced.max(epoch);
            Ok(())
        })
    }
}

fn add_commit(
    writer: &Writer,
    state: &mut VaultState,
    placement: &Placement,
    id: RecordId,
    commit: &Commit,
) -> Result<()> {
    let vault = placement.id();
    let mut height = 0;
    for parent in &commit.parents {
        let record = load(writer, &placement.vault, *parent)?.ok_or(Denial::MissingParents)?;
        height = height.max(
            record
                .commit()
                .ok_or(Denial::malformed("a parent is not a commit"))?
                .height,
        );
        writer.remove(Table::Heads, &record_key(vault, *parent))?;
    }
    if !commit.follows(height) {
        return Err(
            Denial::malformed("the commit's height does not follow from its parents").into(),
        );
    }
    writer.put(Table::Heads, &record_key(vault, id), &())?;
    for stripe in &commit.stripes {
        if placement.group(stripe.group).is_none() {
            return Err(
                Denial::malformed("a stripe names a group that the vault does not have").into(),
            );
        }
        super::slots::commit_stripe(writer, state, vault, stripe)?;
    }
    Ok(())
}
