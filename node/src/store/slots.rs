//! What this node should hold. The table `Lacking` always equals the needed stripes of its slots
//! less the shards in the index, so repair never has to search. A stripe is needed while it is
//! claimed, or in the trash and held by a loan.

use std::{collections::BTreeSet, fs, time::Duration};

use shardkeep_protocol::{
    file::At,
    id::{RecordId, StripeId, VaultId},
    limits::PAGE,
    stripe::Stripe,
    time::Timestamp,
};

use super::{
    Result, ShardName, Store, VaultState,
    index::{Key, Read, Table, Writer},
    trash, unless_missing,
};

pub(super) fn stripe_key(vault: VaultId, stripe: StripeId) -> Key {
    Key::of(vault).and(stripe.as_bytes())
}

pub(super) fn commit_stripe(
    writer: &Writer,
    state: &mut VaultState,
    vault: VaultId,
    stripe: &Stripe,
) -> Result<()> {
    let key = stripe_key(vault, stripe.id());
    if !writer.contains(Table::Stripes, &key)? {
        state.stripes += 1;
        writer.put(Table::Stripes, &key, stripe)?;
    }
    review(writer, state, vault, stripe.id())
}

fn needed(from: &impl Read, vault: VaultId, key: &Key) -> Result<Option<Stripe>> {
    match from.get(Table::Stripes, key)? {
        None => trash::on_loan(from, vault, key),
        live => Ok(live),
    }
}

/// Brings one stripe's entry in `Lacking` up to date.
pub(super) fn review(
    writer: &Writer,
    state: &mut VaultState,
    vault: VaultId,
    id: StripeId,
) -> Result<()> {
    let key = stripe_key(vault, id);
    let lacks = match needed(writer, vault, &key)? {
        Some(stripe) => !lacking_slots(writer, state, vault, &stripe)?.is_empty(),
        None => false,
    };
    if !lacks {
        state.lacking -= u64::from(writer.remove(Table::Lacking, &key)?);
    } else if !writer.contains(Table::Lacking, &key)? {
        state.lacking += 1;
        writer.put(Table::Lacking, &key, &Timestamp::now())?;
    }
    Ok(())
}

fn lacking_slots(
    from: &impl Read,
    state: &VaultState,
    vault: VaultId,
    stripe: &Stripe,
) -> Result<Vec<u8>> {
    let held = super::shards::held_slots(from, vault, stripe.id())?;
    let own = state
        .slots
        .range((stripe.group, 0)..=(stripe.group, u8::MAX))
        .map(|(_, slot)| *slot);
    Ok(own.filter(|slot| !held.contains(slot)).collect())
}

/// A committed stripe of which this node lacks shards.
pub struct Lack {
    pub stripe: Stripe,
    pub slots: Vec<u8>,
    pub since: Timestamp,
}

impl Store {
    /// Takes on exactly `slots`. The shards of slots given up stay until [`Store::release`].
    pub fn adopt(&self, vault: VaultId, slots: BTreeSet<(u16, u8)>) -> Result<()> {
        self.change(vault, |writer, state| {
            state.leaving = &(&state.leaving | &state.slots) - &slots;
            state.slots = slots;
            trash::review_all(writer, state, vault)?;
            let mut after = None;
            loop {
                let page = writer.entries::<Stripe>(
                    Table::Stripes,
                    &Key::of(vault),
                    after.as_deref(),
                    PAGE,
                )?;
                for (_, stripe) in &page {
                    review(writer, state, vault, stripe.id())?;
                }
                after = page.into_iter().next_back().map(|(key, _)| key);
                if after.is_none() {
                    return Ok(());
                }
            }
        })
    }

    /// Keeps the shards of `slots`, which are other nodes', until [`Store::release`].
    pub fn keep(&self, vault: VaultId, slots: BTreeSet<(u16, u8)>) -> Result<()> {
        self.change(vault, |_, state| {
            state.leaving.extend(slots);
            Ok(())
        })
    }

    /// The slot numbers of the shards held, whatever their groups.
    pub fn slot_numbers(&self, vault: VaultId) -> Result<BTreeSet<u8>> {
        let mut numbers = BTreeSet::new();
        self.each_page_of_shards(vault, |page| {
            numbers.extend(page.iter().map(|name| name.slot));
            Ok(())
        })?;
        Ok(numbers)
    }

    /// Visits the names of the shards held, a page at a time.
    pub(super) fn each_page_of_shards(
        &self,
        vault: VaultId,
        mut visit: impl FnMut(&[ShardName]) -> Result<()>,
    ) -> Result<()> {
        let mut after = None;
        loop {
            let page = self.shards(vault, after)?;
            let Some(last) = page.last() else {
                return Ok(());
            };
            after = Some(*last);
            visit(&page)?;
        }
    }

    /// The records that no other follows from: a node that has these has the whole log.
    pub fn heads(&self, vault: VaultId) -> Result<Vec<RecordId>> {
        self.index.read(|reader| {
            let heads = super::log::ids_in(reader, Table::Heads, vault)?;
            Ok([heads, super::log::ids_in(reader, Table::Access, vault)?].concat())
        })
    }

    /// One page of the committed stripes, in order of id.
    pub fn stripes(&self, vault: VaultId, after: Option<StripeId>) -> Result<Vec<Stripe>> {
        let after = after.as_ref().map(|id| &id.as_bytes()[..]);
        let page = self
            .index
            .read(|reader| reader.entries(Table::Stripes, &Key::of(vault), after, PAGE))?;
        Ok(page.into_iter().map(|(_, stripe)| stripe).collect())
    }

    /// One page of what is lacking, in order of id.
    pub fn lacking(&self, vault: VaultId, after: Option<StripeId>) -> Result<Vec<Lack>> {
        let (state, after) = (
            self.state(vault),
            after.as_ref().map(|id| &id.as_bytes()[..]),
        );
        self.index.read(|reader| {
            let mut lacks = Vec::new();
            for (id, since) in reader.entries(Table::Lacking, &Key::of(vault), after, PAGE)? {
                if let Some(stripe) = needed(reader, vault, &Key::of(vault).and(id))? {
                    lacks.push(Lack {
                        slots: lacking_slots(reader, &state, vault, &stripe)?,
                        stripe,
                        since,
                    });
                }
            }
            Ok(lacks)
        })
    }

    /// Erases the shards of the slots in `given_up`, and the whole vault if no slot is left. The
    /// caller has made sure that the new holders have them. Those in the trash stay for its `period`,
    /// and it then returns when to call it again.
    pub fn release(
        &self,
        vault: VaultId,
        given_up: &BTreeSet<(u16, u8)>,
        period: Duration,
    ) -> Result<Option<Timestamp>> {
        let trashed = self
            .index
            .read(|reader| trash::latest(reader, vault, given_up))?;
        let until = trashed
            .map(|since| since.plus(period))
            .filter(|until| *until > Timestamp::now());
        if until.is_none() && self.state(vault).slots.is_empty() {
            return self.erase_vault(vault).map(|()| None);
        }
        let mut after = None;
        loop {
            let page = self.stripes(vault, after)?;
            let Some(last) = page.last() else { break };
            after = Some(last.id());
            let of_stripe = |stripe: &Stripe| {
                let (id, slots) = (
                    stripe.id(),
                    given_up.range((stripe.group, 0)..=(stripe.group, u8::MAX)),
                );
                slots.map(move |(_, slot)| ShardName {
                    stripe: id,
                    slot: *slot,
                })
            };
            self.discard(vault, &page.iter().flat_map(of_stripe).collect::<Vec<_>>())?;
        }
        self.change(vault, |_, state| {
            if until.is_none() {
                state.leaving = &state.leaving - given_up;
            }
            Ok(until)
        })
    }

    /// Starts the wait that an owner's `order` to erase the vault asks for.
    pub fn condemn(&self, vault: VaultId, order: RecordId) -> Result<()> {
        self.change(vault, |_, state| {
            state.condemned = Some((order, Timestamp::now()));
            Ok(())
        })
    }

    pub fn erase_vault(&self, vault: VaultId) -> Result<()> {
        // It stops speaking for its old slots before any answer can come from an empty log.
        self.change(vault, |_, state| {
            state.synced = 0;
            Ok(())
        })?;
        // The arrival numbers go on, because other nodes keep cursors into them.
        self.change(vault, |writer, state| {
            *state = VaultState {
                synced: 0,
                arrivals: state.arrivals,
                bytes: state.bytes,
                ..VaultState::default()
            };
            self.access.write().remove(&vault);
            Table::OF_VAULTS
                .into_iter()
                .try_for_each(|table| writer.remove_all(table, vault))
        })?;
        let folder = self.vault_folder(vault);
        unless_missing(fs::remove_dir_all(&folder)).at(&folder)?;
        self.change(vault, |_, state| {
            state.bytes = 0;
            Ok(())
        })
    }
}
