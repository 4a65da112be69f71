//! A catalogue of several levels, written by racing clients, holds what a plain map would.

use std::collections::BTreeMap;

use rand::{RngExt, SeedableRng, rngs::StdRng};
use shardkeep::{
    Catalogue, Transaction, Vault,
    catalogue::{Attributes, Entry, VaultPath},
    prune::Retention,
};

use crate::{
    edits::{open, path},
    harness::{Net, block_on},
};

const FOLDERS: u32 = 40;
const NAMES: u32 = 800;

/// For each path, its versions from the first: a symlink's target, or `None` for a removal.
type Model = BTreeMap<VaultPath, Vec<Option<u64>>>;

/// Long, so that inner pages fill sooner and the tree has three levels.
fn name(folder: u32, number: u32) -> VaultPath {
    path(&format!("{folder}/{number:0>120}"))
}

fn value(entry: &Entry) -> Option<u64> {
    match entry {
        Entry::Symlink(_, to) => Some(u64::from_le_bytes(to[..].try_into().unwrap())),
        _ => None,
    }
}

/// Sets or removes about `count` paths, of those that belong to `writer` of two.
async fn draft(
    vault: &Vault,
    writer: u32,
    count: usize,
    rng: &mut StdRng,
    model: &mut Model,
) -> Transaction {
    let (catalogue, mut change) = vault.begin().await.unwrap();
    let mut draw = || {
        name(
            rng.random_range(0..FOLDERS),
            rng.random_range(0..NAMES / 2) * 2 + writer,
        )
    };
    let paths: std::collections::BTreeSet<_> = (0..count).map(|_| draw()).collect();
    for path in paths {
        let seen = catalogue.current(&path).await.unwrap();
        let versions = model.entry(path.clone()).or_default();
        assert_eq!(
            seen.as_ref().map(|item| value(item.entry())),
            versions.last().copied()
        );
        if let Some(item) = seen.as_ref().filter(|_| rng.random_ratio(1, 3)) {
            change.delete(item);
            versions.push(None);
        } else {
            let target: u64 = rng.random();
            let entry = Entry::Symlink(
                Attributes(0o777, 0, 0),
                target.to_le_bytes().to_vec().into(),
            );
            change.set(path, seen.as_ref(), entry);
            versions.push(Some(target));
        }
    }
    change
}

async fn listing(catalogue: &Catalogue, folder: &VaultPath, deep: bool) -> Vec<(VaultPath, u64)> {
    let (mut walk, mut found) = (catalogue.walk(folder, deep), Vec::new());
    while let Some(items) = walk.next().await.unwrap() {
        assert!(items.iter().all(|item| item.rivals.is_empty()));
        found.extend(
            items
                .iter()
                .map(|item| (item.path.clone(), value(item.entry()).unwrap())),
        );
    }
    found
}

async fn check(vault: &Vault, model: &Model) {
    let catalogue = vault.catalogue().await.unwrap();
    let existing =
        |(path, versions): (&VaultPath, &Vec<_>)| Some((path.clone(), (*versions.last()?)?));
    let mut expected: Vec<_> = model.iter().filter_map(existing).collect();
    assert!(expected.len() > 20_000);
    assert!(listing(&catalogue, &path(""), true).await == expected);
    expected.retain(|(name, _)| name.parent() == path("3"));
    assert!(listing(&catalogue, &path("3"), false).await == expected);
    for (path, versions) in model.iter().step_by(97) {
        let (current, replaced) = catalogue.versions(path).await.unwrap();
        let found = current
            .iter()
            .chain(&replaced)
            .rev()
            .map(|v| value(&v.entry));
        assert_eq!(found.collect::<Vec<_>>(), *versions, "{path}");
    }
}

#[test]
fn deep_catalogue_with_racing_checkpoints_matches_a_plain_map() {
    let net = Net::start(3);
    let alice = net.alice_with_vault(2, 1);
    block_on(async {
        let (first, second) = (open(&alice).await, open(&alice).await);
        let (mut rng, mut model) = (StdRng::seed_from_u64(3), Model::new());
        let mut races = 0;
        // A change of hundreds of paths is a checkpoint; one of a few stays in the tail.
        for (ours, theirs) in [(20_000, 20_000), (400, 5), (3, 4), (600, 300), (2, 7)] {
            let mut ours = draft(&first, 0, ours, &mut rng, &mut model).await;
            let mut theirs = draft(&second, 1, theirs, &mut rng, &mut model).await;
            tokio::try_join!(ours.commit(), theirs.commit()).unwrap();
            let view = first.read_log().await.unwrap();
            let lost = view
                .frontier
                .tail
                .iter()
                .filter(|r| r.commit().unwrap().checkpoint);
            races += lost.count();
        }
        assert!(races > 0);
        alice.forget_cache();
        check(&open(&alice).await, &model).await;

        let rule = Retention {
            last: Some(1),
            ..Retention::default()
        };
        assert!(first.prune(&rule, false).await.unwrap().versions > 500);
        model
            .values_mut()
            .for_each(|versions| drop(versions.drain(..versions.len() - 1)));
        model.retain(|_, versions| versions[0].is_some());
        draft(&second, 1, 400, &mut rng, &mut model)
            .await
            .commit()
            .await
            .unwrap();
        alice.forget_cache();
        check(&open(&alice).await, &model).await;
    });
}
