//! The trash. `Stripes` holds exactly the stripes that some commit still claims; one that loses its
//! last claim waits in `Trash`, where it is served but not repaired, and a new claim brings it back.
//! While a loan holds it, a version may need it, so it is repaired and handed over like any other.

mod sweep;

use std::{collections::BTreeSet, time::Duration};

use serde::{Deserialize, Serialize};
use shardkeep_protocol::{
    id::{RecordId, StripeId, VaultId},
    limits::PAGE,
    log::{Checked, Commit},
    placement::Descriptor,
    stripe::Stripe,
    time::Timestamp,
    wire::Denial,
};

use self::sweep::{Sweep, abandoned_key, is_needed};
use super::{
    Result, ShardName, Store, VaultState,
    index::{Key, Read, Table, Writer},
    log::load,
    shards::{enter, held_slots},
    slots::{commit_stripe, review, stripe_key},
};

/// A prune that has not written its checkpoint after this long has died.
const LONGEST_PRUNE: Duration = Duration::from_secs(3600);

/// What a vault's state says of its trash.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct TrashState {
    pub stripes: u64,
    /// The latest generation of which this node has erased something.
    erased: u64,
    pub sweep: Option<Sweep>,
    /// When a prune announced itself, until its checkpoint comes.
    pruning: Option<Timestamp>,
    /// The orders that came while `sweep` was pending.
    #[serde(default)]
    next_sweep: Option<Sweep>,
    /// The bytes that prunes have stored over the owner's quota, less those erased since.
    #[serde(default)]
    pub(crate) overdraft: u64,
}

#[derive(Serialize, Deserialize)]
struct Trashed {
    stripe: Stripe,
    since: Timestamp,
    /// That of the order.
    generation: u64,
}

impl TrashState {
    /// Refuses a user's commit that may need what this node has erased.
    pub(super) fn admit(&self, from: &impl Read, vault: VaultId, commit: &Commit) -> Result<()> {
        let mut is_late = commit.claims.borrows && commit.generation() < self.erased;
        for stripe in &commit.claims.reuses {
            let key = stripe_key(vault, stripe.id);
            is_late |= from.contains(Table::Erased, &key)?;
        }
        for stripe in commit.claimed() {
            is_late |= from.contains(Table::Erased, &abandoned_key(vault, stripe.id))?
                && !is_needed(from, vault, stripe.id)?;
        }
        (!is_late).then_some(()).ok_or(Denial::Erased.into())
    }
}

fn loan_key(vault: VaultId, id: RecordId, commit: &Commit) -> Key {
    Key::of(vault)
        .and(commit.generation().to_be_bytes())
        .and(id.as_bytes())
}

/// The latest generation whose orders may be carried out: that of the oldest open loan.
fn erasable(from: &impl Read, vault: VaultId) -> Result<u64> {
    let oldest = from.entries::<u64>(Table::Loans, &Key::of(vault), None, 1)?;
    Ok(oldest.first().map_or(u64::MAX, |(_, oldest)| *oldest))
}

/// The stripe at `key`, if it is in the trash and a loan holds it.
pub(super) fn on_loan(from: &impl Read, vault: VaultId, key: &Key) -> Result<Option<Stripe>> {
    let Some(trashed) = from.get::<Trashed>(Table::Trash, key)? else {
        return Ok(None);
    };
    Ok((trashed.generation > erasable(from, vault)?).then_some(trashed.stripe))
}

/// When the last stripe of which a shard of one of `slots` is held went into the trash.
pub(super) fn latest(
    from: &impl Read,
    vault: VaultId,
    slots: &BTreeSet<(u16, u8)>,
) -> Result<Option<Timestamp>> {
    let (mut latest, mut after) = (None, None);
    loop {
        let page: Vec<(_, Trashed)> =
            from.entries(Table::Trash, &Key::of(vault), after.as_deref(), PAGE)?;
        for (_, Trashed { stripe, since, .. }) in &page {
            let held = held_slots(from, vault, stripe.id())?;
            if held
                .iter()
                .any(|slot| slots.contains(&(stripe.group, *slot)))
            {
                latest = latest.max(Some(*since));
            }
        }
        after = page.into_iter().next_back().map(|(key, _)| key);
        if after.is_none() {
            return Ok(latest);
        }
    }
}

/// Works out anew what is lacking of the stripes in the trash.
pub(super) fn review_all(writer: &Writer, state: &mut VaultState, vault: VaultId) -> Result<()> {
    let mut after = None;
    loop {
        let page: Vec<(_, Trashed)> =
            writer.entries(Table::Trash, &Key::of(vault), after.as_deref(), PAGE)?;
        for (_, trashed) in &page {
            review(writer, state, vault, trashed.stripe.id())?;
        }
        after = page.into_iter().next_back().map(|(key, _)| key);
        if after.is_none() {
            return Ok(());
        }
    }
}

/// Takes in the claims, releases and loans of a commit whose own stripes are entered already.
pub(super) fn add_claims(
    writer: &Writer,
    state: &mut VaultState,
    descriptor: &Descriptor,
    record: &Checked,
    commit: &Commit,
) -> Result<()> {
    let (vault, claims) = (descriptor.id(), &commit.claims);
    let earlier = |id| Result::Ok(load(writer, descriptor, id)?.ok_or(Denial::MissingParents)?);
    for stripe in commit.claimed() {
        let key = stripe_key(vault, stripe.id);
        writer.put(Table::Claims, &key.clone().and(record.id.as_bytes()), &())?;
        writer.remove(Table::Erased, &abandoned_key(vault, stripe.id))?;
        let trashed = writer.get::<Trashed>(Table::Trash, &key)?;
        let erased = writer.get::<Stripe>(Table::Erased, &key)?;
        if let Some(stripe) = trashed.map(|trashed| trashed.stripe).or(erased) {
            state.trash.stripes -= u64::from(writer.remove(Table::Trash, &key)?);
            writer.remove(Table::Erased, &key)?;
            commit_stripe(writer, state, vault, &stripe)?;
        }
    }
    for (claimant, stripes) in &claims.releases {
        earlier(*claimant)?;
        for id in stripes {
            release(writer, state, vault, (*id, *claimant), commit.generation())?;
        }
    }
    if commit.opens_generation() {
        state.trash.pruning = (!commit.checkpoint).then(Timestamp::now);
    }
    let limit = erasable(writer, vault)?;
    if claims.borrows {
        let key = loan_key(vault, record.id, commit);
        writer.put(Table::Loans, &key, &commit.generation())?;
    }
    for id in &claims.settles {
        let borrower = earlier(*id)?;
        if ![borrower.author(), descriptor.owner].contains(&record.author()) {
            return Err(Denial::Forbidden.into());
        }
        if let Some(commit) = borrower.commit() {
            writer.remove(Table::Loans, &loan_key(vault, *id, commit))?;
        }
    }
    if erasable(writer, vault)? != limit {
        review_all(writer, state, vault)?;
    }
    if let Some(stored_before) = claims.sweep {
        state.trash.order_sweep(stored_before);
    }
    Ok(())
}

fn release(
    writer: &Writer,
    state: &mut VaultState,
    vault: VaultId,
    (id, claimant): (StripeId, RecordId),
    generation: u64,
) -> Result<()> {
    let key = stripe_key(vault, id);
    writer.remove(Table::Claims, &key.clone().and(claimant.as_bytes()))?;
    let others = writer.entries::<()>(Table::Claims, &key, None, 1)?;
    if others.is_empty()
        && let Some(stripe) = writer.get::<Stripe>(Table::Stripes, &key)?
    {
        let trashed = Trashed {
            stripe,
            since: Timestamp::now(),
            generation,
        };
        writer.remove(Table::Stripes, &key)?;
        writer.put(Table::Trash, &key, &trashed)?;
        state.stripes -= 1;
        state.trash.stripes += 1;
        review(writer, state, vault, id)?;
    }
    Ok(())
}

impl Store {
    pub fn is_pruning(&self, vault: VaultId) -> bool {
        let since = self.state(vault).trash.pruning;
        since.is_some_and(|since| Timestamp::now().since(since) < LONGEST_PRUNE)
    }

    /// The first of the open loans that may need what this node has erased. They are of writes that
    /// failed, and that only nodes which were down had taken.
    pub(crate) fn late_writes(&self, vault: VaultId) -> Result<Vec<RecordId>> {
        const MOST: usize = 64;
        let (erased, all) = (self.state(vault).trash.erased, Key::of(vault));
        let oldest = self
            .index
            .read(|r| r.entries::<u64>(Table::Loans, &all, None, MOST))?;
        let late = oldest.iter().filter(|(_, generation)| *generation < erased);
        let ids = late.filter_map(|(key, _)| key.last_chunk().copied());
        Ok(ids.map(RecordId::from_bytes).collect())
    }

    /// Up to a page of the stripes that have been in the trash for `period` and that no loan holds.
    pub fn expired(&self, vault: VaultId, period: Duration) -> Result<Vec<StripeId>> {
        self.index.read(|reader| {
            let (limit, now) = (erasable(reader, vault)?, Timestamp::now());
            let (mut expired, mut after) = (Vec::new(), None);
            loop {
                let page: Vec<(_, Trashed)> =
                    reader.entries(Table::Trash, &Key::of(vault), after.as_deref(), PAGE)?;
                let due = page
                    .iter()
                    .filter(|(_, t)| t.generation <= limit && now.since(t.since) >= period);
                expired.extend(due.map(|(_, trashed)| trashed.stripe.id()));
                after = page.into_iter().next_back().map(|(key, _)| key);
                if after.is_none() || expired.len() >= PAGE {
                    return Ok(expired);
                }
            }
        })
    }

    /// Erases those of `stripes` that are still expired, and returns how many they were.
    pub fn erase(&self, vault: VaultId, stripes: &[StripeId], period: Duration) -> Result<usize> {
        self.change(vault, |writer, state| {
            let (limit, mut erased) = (erasable(writer, vault)?, 0);
            for id in stripes {
                let trashed = writer.get::<Trashed>(Table::Trash, &stripe_key(vault, *id))?;
                if trashed.is_some_and(|t| {
                    t.generation <= limit && Timestamp::now().since(t.since) >= period
                }) {
                    self.erase_stripe(writer, state, vault, *id)?;
                    erased += 1;
                }
            }
            Ok(erased)
        })
    }

    /// Erases the shards of a stripe, and takes it out of the trash if it is there.
    fn erase_stripe(
        &self,
        writer: &Writer,
        state: &mut VaultState,
        vault: VaultId,
        id: StripeId,
    ) -> Result<()> {
        // A damaged shard has a file and no entry.
        let own = state.slots.iter().chain(&state.leaving);
        let mut slots: Vec<_> = own.map(|(_, slot)| *slot).collect();
        slots.extend(held_slots(writer, vault, id)?);
        for slot in slots {
            self.unlink(writer, state, vault, ShardName { stripe: id, slot })?;
        }
        let key = stripe_key(vault, id);
        if let Some(trashed) = writer.get::<Trashed>(Table::Trash, &key)? {
            writer.remove(Table::Trash, &key)?;
            writer.put(Table::Erased, &key, &trashed.stripe)?;
            state.trash.stripes -= 1;
            state.trash.erased = state.trash.erased.max(trashed.generation);
        }
        Ok(())
    }

    /// The file goes before its entry, so that a crash leaves the work to be done again rather than
    /// a file that nothing knows of.
    fn unlink(
        &self,
        writer: &Writer,
        state: &mut VaultState,
        vault: VaultId,
        name: ShardName,
    ) -> Result<()> {
        let before = state.bytes;
        self.remove_file(vault, name)?;
        enter(writer, state, vault, name, None)?;
        let freed = before.saturating_sub(state.bytes);
        state.trash.overdraft = state.trash.overdraft.saturating_sub(freed);
        Ok(())
    }

    /// Notes that a prune has stored `size` bytes over the owner's quota.
    pub(crate) fn overdraw(&self, vault: VaultId, size: u64) -> Result<()> {
        self.change(vault, |_, state| {
            state.trash.overdraft = state.trash.overdraft.saturating_add(size);
            Ok(())
        })
    }
}
