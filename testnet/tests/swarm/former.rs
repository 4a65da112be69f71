//! A user who keeps all that they were ever given, and goes on asking whatever the nodes answer.

use std::sync::Arc;

use shardkeep::{
    Client, Reader,
    catalogue::VaultPath,
    content::{Content, Piece},
};
use shardkeep_protocol::{
    cipher::Secret,
    id::{KeyId, NodeId, RecordId, StoreId, VaultId},
    log::{Checked, Commit, Record, RecordBody},
    net::CallError,
    placement::Placement,
    signed::Signed,
    stripe::Stripe,
    wire::{Denial, VaultOp, VaultReply},
};

use crate::harness::{Net, User, block_on, noise};

pub struct Former {
    user: User,
    pub placement: Arc<Placement>,
    heads: Vec<RecordId>,
    height: u64,
    key: KeyId,
    vault_keys: Vec<Secret>,
    pieces: Vec<Piece>,
}

/// The pieces of every version of every file in the vault `v`.
async fn pieces(client: &Client) -> Vec<Piece> {
    let catalogue = client.open("v").await.unwrap().catalogue().await.unwrap();
    let (mut walk, mut pieces) = (catalogue.walk(&VaultPath::default(), true), Vec::new());
    while let Some(items) = walk.next_raw().await.unwrap() {
        for item in items {
            let (current, replaced) = catalogue.versions(&item.path).await.unwrap();
            let versions = current.iter().chain(&replaced);
            for content in versions.filter_map(|version| version.entry.content()) {
                let extents = catalogue.vault().extents(content).await.unwrap();
                pieces.extend(extents.into_iter().map(|extent| extent.piece));
            }
        }
    }
    pieces
}

/// All that one holder has of a vault's log.
pub async fn log_of(client: &Client, placement: &Placement, node: NodeId) -> Vec<Checked> {
    let ask = async |op| {
        client
            .session()
            .ask(node, placement, op)
            .await
            .unwrap()
            .reply
    };
    let (from, after) = (StoreId::default(), 0);
    let VaultReply::Ids { ids, .. } = ask(VaultOp::Ids { from, after }).await else {
        panic!("a wrong reply")
    };
    let VaultReply::Records(records) = ask(VaultOp::Records { ids }).await else {
        panic!("a wrong reply")
    };
    let check = |record: Signed<Record>| record.check(&placement.vault).unwrap();
    records.into_iter().map(check).collect()
}

/// Whether any node has a shard file of `vault`.
pub fn is_stored(net: &Net, vault: VaultId) -> bool {
    let nodes = net.testnet.nodes().unwrap();
    let folder =
        |node: &shardkeep_testnet::Machine| node.data_dir().join(format!("shards/{vault}"));
    nodes.iter().any(|node| folder(node).exists())
}

impl Former {
    /// Notes what `user` knows of the vault `v` now.
    pub fn of(user: &User) -> Self {
        block_on(async {
            let client = user.client().await;
            let vault = client.open("v").await.unwrap();
            let view = vault.read_log().await.unwrap();
            let ids = view.access.handouts().map(|handout| handout.key);
            Self {
                user: user.clone(),
                placement: vault.placement(),
                heads: view.heads(),
                height: view.height(),
                key: view.access.current_key(),
                vault_keys: ids
                    .chain([KeyId::default()])
                    .map(|id| vault.key(id).unwrap())
                    .collect(),
                pieces: pieces(&client).await,
            }
        })
    }

    /// A commit on the heads that it last saw, which no key opens.
    pub fn garbage_record(&self, client: &Client, checkpoint: bool) -> Signed<Record> {
        let commit = Commit {
            parents: self.heads.clone(),
            height: self.height + 1,
            stripes: vec![],
            claims: Default::default(),
            checkpoint,
            key: self.key,
            change: noise(1, 100).into(),
        };
        client.keys().signing.sign(&Record {
            vault: self.placement.id(),
            body: RecordBody::Commit(commit),
        })
    }

    fn garbage(&self, client: &Client, checkpoint: bool) -> VaultOp {
        VaultOp::Append {
            records: vec![self.garbage_record(client, checkpoint)],
        }
    }

    /// Sends such a commit to every holder, and returns what each says.
    pub fn commit_garbage(&self, checkpoint: bool) -> Vec<Result<(), CallError>> {
        block_on(async {
            let (client, mut outcomes) = (self.user.client().await, Vec::new());
            for node in self.placement.holders() {
                let op = self.garbage(&client, checkpoint);
                outcomes.push(
                    client
                        .session()
                        .ask(node, &self.placement, op)
                        .await
                        .map(drop),
                );
            }
            outcomes
        })
    }

    /// Asks `node` for the log, for a shard, to store a shard and to take a commit. Returns whether
    /// it did each; anything but a refusal of this user fails the test.
    pub fn served_by(&self, node: NodeId) -> [bool; 4] {
        block_on(async {
            let (client, placement) = (self.user.client().await, &*self.placement);
            let (session, code) = (client.session(), placement.code());
            let slot = placement.log_group().slots_of(node).next().unwrap();
            let (stripe, shards) = Stripe::encode(code, 0, noise(2, 64)).unwrap();
            let shard = shards[stripe.reference().index_of(code, slot)].clone();
            let member = session.member(node).unwrap();
            let (have, heads) = (vec![], vec![]);
            let (view, get, put, commit) = tokio::join!(
                session.ask(node, placement, VaultOp::View { have, heads }),
                session.get_shard(node, placement, &self.pieces[0].stripe, slot, 0..1),
                session.put_shard(&member, placement, &stripe, slot, shard),
                session.ask(node, placement, self.garbage(&client, false)),
            );
            [view.err(), get.err(), put.err(), commit.err()].map(|error| match error {
                None => true,
                Some(CallError::Denied(Denial::Forbidden | Denial::NoLease)) => false,
                // The copy has been erased.
                Some(CallError::Denied(Denial::Behind)) => false,
                Some(other) => panic!("expected service or a refusal, and got {other}"),
            })
        })
    }

    /// Hands it the ciphertext of `v` as the nodes have it now, through `owner`. Returns how many
    /// of the commits and how many of the pieces its keys open, each with their number.
    pub fn opens(&self, owner: &User) -> [(usize, usize); 2] {
        block_on(async {
            let client = owner.client().await;
            let vault = client.open("v").await.unwrap();
            let (placement, mut log) = (vault.placement(), Vec::new());
            for node in placement.holders() {
                log.extend(log_of(&client, &placement, node).await);
            }
            log.sort_by_key(|record| record.id);
            log.dedup_by_key(|record| record.id);
            log.retain(|record| record.commit().is_some());
            let is_opened = |record: &&Checked| {
                let (author, change) = (record.author(), &record.commit().unwrap().change);
                self.vault_keys
                    .iter()
                    .any(|key| key.open(author.as_bytes(), change).is_ok())
            };
            let (stored, mut opened) = (pieces(&client).await, 0);
            for piece in &stored {
                for Piece { key, .. } in &self.pieces {
                    let mut reader = Reader::new(vault.clone());
                    let tried = Piece {
                        key: key.clone(),
                        ..piece.clone()
                    };
                    reader.push(Content(vec![tried.into()]).slice(0..1));
                    match reader.take(1).await {
                        Ok(_) => {
                            opened += 1;
                            break;
                        }
                        Err(error) => assert!(error.to_string().contains("does not decrypt")),
                    }
                }
            }
            [
                (log.iter().filter(is_opened).count(), log.len()),
                (opened, stored.len()),
            ]
        })
    }
}
