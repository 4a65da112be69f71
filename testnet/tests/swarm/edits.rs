//! Appends and splices give the bytes that a plain vector would, at a cost in proportion to the change.

use rand::{RngExt, SeedableRng, rngs::StdRng};
use shardkeep::{
    Vault,
    catalogue::{Attributes, Entry, VaultPath},
    content::Content,
    prune::Retention,
    transfer::Progress,
};
use shardkeep_protocol::id::VersionId;

use crate::harness::{Net, User, block_on, noise};

pub fn path(name: &str) -> VaultPath {
    VaultPath::parse(name.as_bytes()).unwrap()
}

pub async fn open(user: &User) -> Vault {
    user.client().await.open("v").await.unwrap()
}

pub async fn content_of(vault: &Vault, name: &str) -> Content {
    let entry = vault
        .catalogue()
        .await
        .unwrap()
        .entry(&path(name), None)
        .await;
    entry.unwrap().content().unwrap().clone()
}

/// The bytes of all the shards that the nodes have on disk.
pub fn stored(net: &Net) -> u64 {
    let files = net
        .testnet
        .nodes()
        .unwrap()
        .into_iter()
        .flat_map(|node| node.shard_files());
    files
        .filter_map(|file| Some(file.metadata().ok()?.len()))
        .sum()
}

/// A file, and every version that it should have had.
struct Model {
    vault: Vault,
    rng: StdRng,
    bytes: Vec<u8>,
    versions: Vec<(VersionId, blake3::Hash)>,
}

impl Model {
    /// Mostly small, and now and then around one of the sizes at which the code changes course.
    fn length(&mut self) -> usize {
        let around = [
            0,
            1,
            100,
            100,
            4 << 10,
            4 << 10,
            20_000,
            64 << 10,
            256 << 10,
        ];
        let near: usize = around[self.rng.random_range(0..around.len())];
        (near + self.rng.random_range(0..5)).saturating_sub(2)
    }

    async fn edit(&mut self) {
        let (length, delete, size) = (self.length(), self.length(), self.bytes.len());
        let (new, file) = (noise(self.rng.random(), length), path("file"));
        let (offset, progress) = (self.rng.random_range(0..=size), Progress::default());
        let (offset, delete) = match self.rng.random_range(0..8) {
            0..3 => (size, 0),
            3 => (0, delete),
            4 => (offset, length),
            _ => (offset, delete),
        };
        let (vault, mut source) = (&self.vault, &new[..]);
        let done = match offset == size {
            true => vault.append_stream(&mut source, &file, &progress).await,
            false => {
                vault
                    .splice(&mut source, &file, offset as u64, delete as u64, &progress)
                    .await
            }
        };
        done.unwrap();
        assert!(progress.totals().sent <= (length as u64).max(256 << 10));
        self.bytes.splice(offset..size.min(offset + delete), new);

        let item = vault
            .catalogue()
            .await
            .unwrap()
            .require(&file)
            .await
            .unwrap();
        assert_eq!(item.entry().size(), self.bytes.len() as u64);
        assert!(item.entry().content().unwrap().0.len() <= 16);
        self.versions
            .push((item.version.id, blake3::hash(&self.bytes)));
        let near = offset.saturating_sub(5000)..self.bytes.len().min(offset + length + 5000);
        let found = self.read(None, near.start as u64..near.end as u64).await;
        assert!(found == self.bytes[near], "edit {}", self.versions.len());
    }

    async fn read(&self, version: Option<VersionId>, range: std::ops::Range<u64>) -> Vec<u8> {
        let (mut bytes, file, progress) = (Vec::new(), path("file"), Progress::default());
        self.vault
            .cat(&file, version, range, &mut bytes, &progress)
            .await
            .unwrap();
        bytes
    }

    async fn check_last(&self, count: usize, step: usize) {
        for (id, hash) in self.versions.iter().rev().take(count).step_by(step) {
            assert_eq!(
                blake3::hash(&self.read(Some(*id), 0..u64::MAX).await),
                *hash
            );
        }
    }

    async fn prune(&self, last: usize) -> u64 {
        let rule = Retention {
            last: Some(last),
            ..Retention::default()
        };
        self.vault.prune(&rule, false).await.unwrap().repacked
    }

    async fn depth(&self) -> u8 {
        let extents = content_of(&self.vault, "file").await.0;
        extents.iter().map(|extent| extent.level).max().unwrap()
    }
}

#[test]
fn random_edits_and_prunes_match_a_plain_vector() {
    let net = Net::start(3);
    let alice = net.alice_with_vault(2, 1);
    let bytes = noise(0, 2_200_000);
    alice.put("v:file", &bytes);
    block_on(async {
        let mut model = Model {
            vault: open(&alice).await,
            rng: StdRng::seed_from_u64(1),
            bytes,
            versions: Vec::new(),
        };
        let mut repacked = 0;
        for _ in 0..3 {
            for _ in 0..35 {
                model.edit().await;
            }
            model.check_last(35, 9).await;
            repacked += model.prune(4).await;
            model.check_last(4, 1).await;
        }
        assert!(repacked > 0 && model.depth().await == 1);
        alice.forget_cache();
        alice.expect("v:file", &model.bytes);
    });
}

#[test]
fn manifest_of_twenty_thousand_extents_stays_shallow_and_exact() {
    let net = Net::start(3);
    let alice = net.alice_with_vault(2, 1);
    let base = noise(0, 1000);
    alice.put("v:base", &base);
    block_on(async {
        let (vault, mut rng) = (open(&alice).await, StdRng::seed_from_u64(2));
        let whole = content_of(&vault, "base").await;
        let (mut content, mut bytes) = (Content::default(), Vec::new());
        for _ in 0..20_000 {
            let start = rng.random_range(0..900);
            let end = start + rng.random_range(1..100);
            content.0.extend(whole.slice(start as u64..end as u64).0);
            bytes.extend(&base[start..end]);
        }
        let (_, mut change) = vault.begin().await.unwrap();
        let entry = Entry::File {
            attributes: Attributes::now(0o644),
            content,
            source: None,
        };
        change.set(path("file"), None, entry);
        change.commit().await.unwrap();
        let mut model = Model {
            vault,
            rng,
            bytes,
            versions: Vec::new(),
        };
        model.edit().await;
        assert_eq!(model.depth().await, 2);
        for _ in 0..15 {
            model.edit().await;
            assert!(model.depth().await <= 2);
        }
        model.check_last(16, 15).await;
        assert!(model.prune(2).await > 0);
        model.check_last(2, 1).await;
    });
}

#[test]
fn edits_store_bytes_in_proportion_to_the_change() {
    let net = Net::start(3);
    let alice = net.alice_with_vault(2, 1);
    let mut bytes = noise(1, 40 << 20);
    alice.put("v:big", &bytes);
    let before = stored(&net);
    let splice = |offset: &str, delete: &str, new: &[u8]| {
        let args = [
            "splice", "-", "v:big", "--offset", offset, "--delete", delete,
        ];
        alice.pipe(&args, new);
    };
    splice("17MiB", "1", b"x");
    bytes[17 << 20] = b'x';
    splice("5", "0", b"inserted");
    bytes.splice(5..5, *b"inserted");
    splice("1MiB", "3MiB", b"");
    bytes.drain(1 << 20..4 << 20);
    splice("30MiB", "1TiB", b"end");
    bytes.splice(30 << 20.., *b"end");
    alice.pipe(&["append", "-", "v:big"], b"!");
    bytes.push(b'!');
    assert!(stored(&net) - before < 100_000);
    alice.expect("v:big", &bytes);

    let past = alice.fails(&["splice", "-", "v:big", "--offset", "1GiB"]);
    assert!(past.contains("past its end"), "{past}");
    assert!(
        alice
            .fails(&["splice", "-", "v:none", "--offset", "0"])
            .contains("no such file")
    );
    assert!(alice.fails(&["append", "-", "v:"]).contains("is a folder"));
    assert!(
        alice
            .fails(&["append", "-", "v:big/x"])
            .contains("not a folder")
    );
    assert!(
        alice
            .fails(&["append", "absent", "v:big"])
            .contains("absent")
    );
    alice.ok(&["append", "/dev/null", "v:big"]);
    let versions = alice.json(&["versions", "v:big"]);
    assert_eq!(versions["versions"].as_array().unwrap().len(), 6);

    // A reader's work is one request for each extent, so few extents is what makes it fast.
    let (line, appends) = (700, 200);
    let log = noise(2, line * appends);
    block_on(async {
        let (vault, progress) = (open(&alice).await, Progress::default());
        for mut line in log.chunks(line) {
            vault
                .append_stream(&mut line, &path("logs/app"), &progress)
                .await
                .unwrap();
        }
        let content = content_of(&vault, "logs/app").await;
        assert!(vault.extents(&content).await.unwrap().len() <= 6);
        assert!(progress.totals().sent < 10 * log.len() as u64);
    });
    alice.expect("v:logs/app", &log);
}
