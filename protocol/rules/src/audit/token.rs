//! Tokens: answers that the owner works out beforehand, one for each round and slot.
//!
//! A token is the sum of a^q * cell[I(q)] in GF(2^128), which is POLYVAL under the key a. The point
//! a and the positions I come from the round's secret, so a node learns them only when asked. The
//! sum is kept in [`PARTS`] pieces, each over a run of stripes: when a stripe is pruned its piece is
//! left out, and the rest still add up to what an honest node answers.

use std::collections::{BTreeMap, BTreeSet};

use bytes::Bytes;
use polyval::{Polyval, universal_hash::UniversalHash};
use serde::{Deserialize, Serialize};

use super::{
    AuditOp, Spot,
    sample::{Place, Population},
};
use crate::{
    cipher::Secret,
    id::{Nonce, StripeId},
    stripe::{Code, StripeRef},
};

/// The bytes of a field element.
pub const CELL: usize = 16;
/// The pieces of a token. More would lose less to a prune, and take more room.
pub const PARTS: usize = 32;
/// The tokens made at once. Each takes 4 KiB of memory meanwhile.
pub const MAX_TOKENS: usize = 1 << 16;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Cell(#[serde(with = "serde_bytes")] pub [u8; CELL]);

impl Cell {
    pub fn at(data: &[u8], offset: usize) -> Option<Self> {
        data.get(offset..)?.first_chunk().copied().map(Self)
    }
}

/// What a node answers: `cells` as a polynomial, at `point`.
pub fn sum(point: Cell, cells: impl IntoIterator<Item = Cell>) -> Cell {
    let mut state = Polyval::new(&point.0.into());
    for cell in cells {
        state.update(&[cell.0.into()]);
    }
    Cell(state.finalize().into())
}

/// The sum of two runs of cells from the sum of each. The second has `count` cells.
fn join(point: Cell, first: Cell, second: Cell, count: usize) -> Cell {
    let zeros = std::iter::repeat(Cell::default());
    let shifted = sum(point, [first].into_iter().chain(zeros).take(count));
    Cell((u128::from_le_bytes(shifted.0) ^ u128::from_le_bytes(second.0)).to_le_bytes())
}

/// Rounds of tokens over the same stripes.
#[derive(Clone, Serialize, Deserialize)]
pub struct Batch {
    pub id: Nonce,
    /// The stripes of each group, oldest first, since stripes of an age tend to be pruned together.
    groups: BTreeMap<u16, Vec<StripeRef>>,
    rounds: Vec<Round>,
}

#[derive(Clone, Serialize, Deserialize)]
struct Round {
    secret: Secret,
    /// The pieces of each slot's token, end to end.
    tokens: BTreeMap<(u16, u8), Bytes>,
}

/// One token, ready to be used.
pub struct Question {
    pub group: u16,
    pub slot: u8,
    pub spots: Vec<Spot>,
    /// The samples for each block that it covers.
    pub density: f64,
    point: Cell,
    expected: Cell,
}

impl Question {
    pub fn op(&self) -> AuditOp {
        AuditOp::Sum {
            point: self.point,
            spots: self.spots.clone(),
        }
    }

    pub fn is_met_by(&self, answer: Cell) -> bool {
        answer == self.expected
    }
}

/// A round that has left its batch.
#[derive(Default)]
pub struct Spent {
    pub questions: Vec<Question>,
    pub covered: BTreeSet<StripeId>,
}

fn part_of(shard: u32, stripes: usize) -> usize {
    shard as usize / stripes.div_ceil(PARTS)
}

fn population(code: Code, stripes: &[StripeRef]) -> Population {
    Population::new(stripes.iter().map(|stripe| code.shard_len(stripe.len)))
}

/// Each slot has its own point and positions, so one node's challenge tells another nothing.
fn derive(secret: &Secret, group: u16, slot: u8, from: &Population) -> (Cell, Vec<Place>) {
    let [low, high] = group.to_le_bytes();
    let key = |purpose| secret.derive(purpose, &[low, high, slot]);
    let point = Cell::at(key("shardkeep 1 token point").expose(), 0).unwrap_or_default();
    let places = from.draw(key("shardkeep 1 token positions").expose());
    (point, places)
}

/// The runs of `stripes`, each with whether all of it is still live.
fn parts<'a>(
    stripes: &'a [StripeRef],
    is_live: &'a impl Fn(&StripeId) -> bool,
) -> impl Iterator<Item = (&'a [StripeRef], bool)> {
    let runs = stripes.chunks(stripes.len().div_ceil(PARTS).max(1));
    runs.map(|run| (run, run.iter().all(|stripe| is_live(&stripe.id))))
}

impl Batch {
    pub fn rounds(&self) -> usize {
        self.rounds.len()
    }

    /// The stripes that its tokens can still check.
    pub fn covered(&self, is_live: &impl Fn(&StripeId) -> bool) -> BTreeSet<StripeId> {
        let runs = self.groups.values().flat_map(|all| parts(all, is_live));
        let whole = runs.filter(|(_, whole)| *whole).flat_map(|(run, _)| run);
        whole.map(|stripe| stripe.id).collect()
    }

    /// Takes out one round. Store the batch before asking its questions: a node that has seen a
    /// question can answer it again without the data.
    pub fn spend(&mut self, code: Code, is_live: &impl Fn(&StripeId) -> bool) -> Option<Spent> {
        let (round, mut questions) = (self.rounds.pop()?, Vec::new());
        for (&group, stripes) in &self.groups {
            let whole: Vec<_> = parts(stripes, is_live).map(|(_, whole)| whole).collect();
            let (from, part) = (population(code, stripes), |place: &Place| {
                part_of(place.shard, stripes.len())
            });
            for (&(_, slot), pieces) in round.tokens.range((group, 0)..=(group, u8::MAX)) {
                let (point, mut places) = derive(&round.secret, group, slot, &from);
                places.retain(|place| whole[part(place)]);
                let mut expected = Cell::default();
                for run in places.chunk_by(|a, b| part(a) == part(b)) {
                    let piece = Cell::at(pieces, part(&run[0]) * CELL)?;
                    expected = join(point, expected, piece, run.len());
                }
                let spot = |p: &Place| Spot::from((stripes[p.shard as usize].id, slot, p.at));
                questions.push(Question {
                    group,
                    slot,
                    spots: places.iter().map(spot).collect(),
                    density: from.density(),
                    point,
                    expected,
                });
            }
        }
        let covered = self.covered(is_live);
        Some(Spent { questions, covered })
    }
}

/// One token in the making. It is shown the shards of its slot in order.
pub struct TokenBuilder {
    /// Those still to come, last first.
    places: Vec<Place>,
    stripes: usize,
    state: Polyval,
    pieces: Vec<u8>,
}

impl TokenBuilder {
    pub fn new(secret: &Secret, group: u16, slot: u8, from: &Population, stripes: usize) -> Self {
        let (point, mut places) = derive(secret, group, slot, from);
        places.reverse();
        Self {
            places,
            stripes,
            state: Polyval::new(&point.0.into()),
            pieces: Vec::with_capacity(stripes.min(PARTS) * CELL),
        }
    }

    /// Takes in the shard of the group's stripe `number`.
    pub fn add(&mut self, number: u32, shard: &[u8]) {
        while let Some(place) = self.places.pop_if(|place| place.shard == number) {
            let cell = Cell::at(shard, place.at as usize).unwrap_or_default();
            self.state.update(&[cell.0.into()]);
        }
        let next = number as usize + 1;
        if next == self.stripes || next.is_multiple_of(self.stripes.div_ceil(PARTS)) {
            self.pieces.extend(self.state.finalize_reset());
        }
    }

    pub fn finish(self) -> Bytes {
        self.pieces.into()
    }
}

/// A batch in the making. It needs each stripe once, however many rounds there are.
pub struct Preparation {
    code: Code,
    groups: BTreeMap<u16, Vec<StripeRef>>,
    secrets: Vec<Secret>,
    /// For each group and slot, a builder for each round.
    builders: BTreeMap<(u16, u8), Vec<TokenBuilder>>,
}

impl Preparation {
    /// One round for each of `secrets`. `None` if that makes more than [`MAX_TOKENS`].
    pub fn new(code: Code, stripes: &[StripeRef], secrets: Vec<Secret>) -> Option<Self> {
        let (mut groups, mut builders) = (BTreeMap::<_, Vec<_>>::new(), BTreeMap::new());
        for stripe in stripes {
            groups.entry(stripe.group).or_default().push(*stripe);
        }
        if secrets.len() * groups.len() * code.width() > MAX_TOKENS {
            return None;
        }
        for (&group, stripes) in &groups {
            let from = population(code, stripes);
            for slot in 0..code.width() as u8 {
                let builder = |secret| TokenBuilder::new(secret, group, slot, &from, stripes.len());
                builders.insert((group, slot), secrets.iter().map(builder).collect());
            }
        }
        Some(Self {
            code,
            groups,
            secrets,
            builders,
        })
    }

    /// What to pass to [`Preparation::add`], in this order.
    pub fn wanted(&self) -> Vec<(u32, StripeRef)> {
        let numbered = self.groups.values().map(|all| (0..).zip(all.clone()));
        numbered.flatten().collect()
    }

    /// Takes in all the shards of a stripe, data shards first.
    pub fn add(&mut self, number: u32, stripe: &StripeRef, shards: &[Bytes]) {
        let slots = (stripe.group, 0)..=(stripe.group, u8::MAX);
        for ((_, slot), builders) in self.builders.range_mut(slots) {
            let shard = &shards[stripe.index_of(self.code, *slot)];
            builders.iter_mut().for_each(|t| t.add(number, shard));
        }
    }

    pub fn finish(self) -> Batch {
        let round = |secret| Round {
            secret,
            tokens: BTreeMap::new(),
        };
        let mut rounds: Vec<_> = self.secrets.into_iter().map(round).collect();
        for (slot, builders) in self.builders {
            for (round, builder) in rounds.iter_mut().zip(builders) {
                round.tokens.insert(slot, builder.finish());
            }
        }
        Batch {
            id: Nonce::random(),
            groups: self.groups,
            rounds,
        }
    }
}

#[doc(hidden)]
pub use TokenBuilder as Tally;
