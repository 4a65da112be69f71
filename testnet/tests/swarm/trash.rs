//! A node's store, given records by hand: the orders of arrival that a swarm seldom produces.

use std::{collections::BTreeSet, sync::Arc, time::Duration};

use rand::{
    RngExt, SeedableRng,
    rngs::StdRng,
    seq::{IteratorRandom, SliceRandom},
};
use shardkeep::Client;
use shardkeep_node::store::{Source, Store, StoreError};
use shardkeep_protocol::{
    cipher::Secret,
    id::StripeId,
    log::{self, Checked, Claims, Commit, Ledger, Record, RecordBody},
    placement::Placement,
    signed::SigningKey,
    stripe::Stripe,
    time::Timestamp,
    wire::Denial,
};

use crate::harness::{Net, block_on, noise};

const NOW: Duration = Duration::ZERO;
const HOUR: Duration = Duration::from_secs(3600);

struct Bench<'a> {
    net: &'a Net,
    owner: Client,
    placement: Arc<Placement>,
}

impl Bench<'_> {
    fn store(&self, name: &str) -> Store {
        let root = self.net.path(name);
        std::fs::create_dir(&root).unwrap();
        Store::open(&root, Secret::random(), &Default::default()).unwrap()
    }

    fn record(
        &self,
        parents: &[&Checked],
        opens: bool,
        stripes: &[Stripe],
        claims: Claims,
    ) -> Record {
        let top = parents.iter().map(|p| p.order().0).max().unwrap_or(0);
        let commit = Commit {
            parents: parents.iter().map(|parent| parent.id).collect(),
            height: if opens {
                log::next_generation(top)
            } else {
                top + 1
            },
            stripes: stripes.to_vec(),
            claims,
            checkpoint: false,
            key: Default::default(),
            change: Default::default(),
        };
        Record {
            vault: self.placement.id(),
            body: RecordBody::Commit(commit),
        }
    }

    fn commit(
        &self,
        parents: &[&Checked],
        opens: bool,
        stripes: &[Stripe],
        claims: Claims,
    ) -> Checked {
        let signed = self
            .owner
            .keys()
            .signing
            .sign(&self.record(parents, opens, stripes, claims));
        signed.check(&self.placement.vault).unwrap()
    }

    /// A new stripe, of which `store` is given one shard.
    fn stripe(&self, seed: u64, store: Option<&Store>) -> Stripe {
        let code = self.placement.code();
        let (stripe, shards) = Stripe::encode(code, 0, noise(seed, 100)).unwrap();
        let shard = shards[stripe.reference().index_of(code, 0)].to_vec();
        store.inspect(|store| {
            store
                .put(self.placement.id(), code, stripe.clone(), 0, shard)
                .unwrap()
        });
        stripe
    }

    fn pull(&self, store: &Store, records: &[&Checked]) {
        let records: Vec<_> = records.iter().map(|record| (*record).clone()).collect();
        store
            .append(&self.placement, &records, Source::Holder)
            .unwrap();
    }

    fn held(&self, store: &Store) -> BTreeSet<StripeId> {
        let shards = store.shards(self.placement.id(), None).unwrap();
        shards.iter().map(|name| name.stripe).collect()
    }

    fn live_stripes_do_not_depend_on_the_order_of_arrival(&self) {
        let (mut rng, mut records) = (StdRng::seed_from_u64(4), Vec::<Checked>::new());
        for seed in 0..120 {
            // Each writer has seen all but the last few commits.
            let seen = &records[..records.len().saturating_sub(rng.random_range(0..5))];
            let (mut ledger, mut claims) = (Ledger::default(), Claims::default());
            seen.iter().for_each(|record| ledger.add(record));
            if let Some(chosen) = ledger.live().into_values().choose(&mut rng) {
                match rng.random_range(0..3) {
                    0 => claims.reuses.push(chosen.reference()),
                    _ => {
                        let all = ledger.claims().filter(|(stripe, _)| **stripe == chosen);
                        claims.releases =
                            all.map(|(s, claimant)| (claimant, vec![s.id()])).collect();
                    }
                }
            }
            let added = Vec::from_iter(rng.random_bool(0.5).then(|| self.stripe(seed, None)));
            records.push(self.commit(&Vec::from_iter(seen), false, &added, claims));
        }
        let mut ledger = Ledger::default();
        records.iter().for_each(|record| ledger.add(record));
        let expected = Vec::from_iter(ledger.live().into_values());
        assert!(!expected.is_empty());
        for round in 0..4 {
            let (store, mut order) = (self.store(&format!("order{round}")), Vec::<&Checked>::new());
            let mut waiting = Vec::from_iter(&records);
            while !waiting.is_empty() {
                waiting.shuffle(&mut rng);
                let has = |id| order.iter().any(|record| record.id == id);
                let is_ready = |r: &&Checked| r.commit().unwrap().parents.iter().all(|id| has(*id));
                let next = waiting.iter().position(is_ready).unwrap();
                order.push(waiting.swap_remove(next));
            }
            self.pull(&store, &order);
            assert_eq!(store.stripes(self.placement.id(), None).unwrap(), expected);
            assert!(!store.expired(self.placement.id(), NOW).unwrap().is_empty());
        }
    }

    fn nothing_is_erased_early_or_while_a_racing_commit_borrows(&self) {
        let (store, vault) = (self.store("loans"), self.placement.id());
        let stripes = [1, 2].map(|seed| self.stripe(seed, Some(&store)));
        let (ids, none) = (stripes.clone().map(|stripe| stripe.id()), Claims::default);
        let first = self.commit(&[], false, &stripes, none());
        let releases = vec![(first.id, ids.to_vec())];
        let order = self.commit(&[&first], true, &[], Claims { releases, ..none() });
        self.pull(&store, &[&first, &order]);
        assert_eq!(store.erase(vault, &ids, HOUR).unwrap(), 0);
        assert_eq!(store.expired(vault, NOW).unwrap().len(), 2);

        let borrowing = || Claims {
            borrows: true,
            ..none()
        };
        let racer = self.commit(&[&first], false, &[], borrowing());
        self.pull(&store, &[&racer]);
        assert_eq!(store.erase(vault, &ids, NOW).unwrap(), 0);
        let (reuses, settles) = (vec![stripes[0].reference()], vec![racer.id]);
        let claim = self.commit(
            &[&racer, &order],
            false,
            &[],
            Claims {
                reuses,
                settles,
                ..none()
            },
        );
        self.pull(&store, &[&claim]);
        assert_eq!(store.erase(vault, &ids, NOW).unwrap(), 1);
        assert_eq!(self.held(&store), [ids[0]].into());

        let reuses = vec![stripes[1].reference()];
        for late in [
            self.commit(&[&racer], false, &[], borrowing()),
            self.commit(&[&claim], false, &[], Claims { reuses, ..none() }),
        ] {
            let user = Source::User(self.owner.keys().id());
            let outcome = store.append(&self.placement, &[late], user);
            assert!(matches!(outcome, Err(StoreError::Denied(Denial::Erased))));
        }
    }

    fn trash_is_repaired_while_a_loan_holds_it(&self) {
        let (store, vault, none) = (self.store("heir"), self.placement.id(), Claims::default);
        let stripes = [self.stripe(1, None)];
        let first = self.commit(&[], false, &stripes, none());
        let releases = vec![(first.id, vec![stripes[0].id()])];
        let order = self.commit(&[&first], true, &[], Claims { releases, ..none() });
        let borrows = true;
        let racer = self.commit(&[&first], false, &[], Claims { borrows, ..none() });
        let settles = vec![racer.id];
        let end = self.commit(&[&racer, &order], false, &[], Claims { settles, ..none() });
        let lacking = || {
            let listed = store.lacking(vault, None).unwrap().len();
            assert_eq!(store.state(vault).lacking, listed as u64);
            listed
        };
        store.adopt(vault, [(0, 0)].into()).unwrap();
        self.pull(&store, &[&first, &order]);
        assert_eq!(lacking(), 0);
        self.pull(&store, &[&racer]);
        assert_eq!(lacking(), 1);
        self.stripe(1, Some(&store));
        assert_eq!(lacking(), 0);
        store.adopt(vault, [(0, 1)].into()).unwrap();
        assert_eq!(lacking(), 1);
        self.pull(&store, &[&end]);
        assert_eq!(lacking(), 0);
    }

    fn sweep_spares_committed_shards_and_uploads_under_way(&self) {
        let (store, vault) = (self.store("sweep"), self.placement.id());
        let [kept, _] = [1, 2].map(|seed| self.stripe(seed, Some(&store)));
        let claims = Claims {
            sweep: Some(Timestamp::now().plus(HOUR)),
            ..Claims::default()
        };
        self.pull(
            &store,
            &[&self.commit(&[], false, std::slice::from_ref(&kept), claims)],
        );
        let sweep = store.state(vault).trash.sweep.unwrap();
        assert_eq!(store.sweep(vault, sweep, HOUR).unwrap(), 0);
        assert_eq!(store.sweep(vault, sweep, NOW).unwrap(), 1);
        assert_eq!(self.held(&store), [kept.id()].into());
    }

    fn only_the_owner_orders(&self) {
        let (writer, none) = (SigningKey::random(), Claims::default);
        let is_valid = |opens, claims| {
            let signed = writer.sign(&self.record(&[], opens, &[], claims));
            signed.check(&self.placement.vault).is_ok()
        };
        let (releases, sweep) = (vec![Default::default()], Some(Timestamp::now()));
        assert!(is_valid(false, none()) && !is_valid(true, none()));
        assert!(!is_valid(false, Claims { releases, ..none() }));
        assert!(!is_valid(false, Claims { sweep, ..none() }));
    }
}

#[test]
fn store_erases_only_what_the_owner_released_and_nobody_needs() {
    let net = Net::start(3);
    let alice = net.alice_with_vault(2, 1);
    block_on(async {
        let owner = alice.client().await;
        let placement = owner.open("v").await.unwrap().placement();
        let bench = Bench {
            net: &net,
            owner,
            placement,
        };
        bench.live_stripes_do_not_depend_on_the_order_of_arrival();
        bench.nothing_is_erased_early_or_while_a_racing_commit_borrows();
        bench.trash_is_repaired_while_a_loan_holds_it();
        bench.sweep_spares_committed_shards_and_uploads_under_way();
        bench.only_the_owner_orders();
    });
}
