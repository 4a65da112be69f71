//! Frames, messages, signed records, shard proofs and shard files. The first byte chooses which.
//!
//! A hostile peer can sign anything, so values are signed here after they have been mutated.
#![no_main]

#[path = "../../node/src/store/shard_file.rs"]
mod shard_file;

use std::{io::Write, ops::Range, sync::LazyLock};

use bytes::Bytes;
use futures::executor::block_on;
use serde::{Serialize, de::DeserializeOwned};
use shardkeep_fuzz::{assert_printable, sow};
use shardkeep_protocol::{
    attest::{AllowList, Bank, PcrValue, Profile},
    cipher::Secret,
    codec,
    directory::{Directory, News},
    fact::{Fact, FactBody},
    holder,
    log::{AccessList, Commit, Record, RecordBody},
    net::Frame,
    network::{Network, Root, Timers},
    placement::{Descriptor, Group, Placement, Slot, Tenure},
    signed::{Signed, SigningKey},
    stripe::{Code, Excerpt, Leaves, ShardProof, Stripe},
    wire::{Denial, Op, Order, Request, Response, TtpOp, VaultOp},
};

/// The one key is the TTP's and the vault's owner's.
static KEY: LazyLock<SigningKey> = LazyLock::new(|| SigningKey::from_seed(&[1; 32]));
static NETWORK: LazyLock<Network> = LazyLock::new(|| {
    let root = Root(Secret::new([2; 32]));
    let charter = root.charter(1, vec![KEY.public()], vec![], Timers::default());
    charter.check(root.signing().public()).unwrap()
});
const STORAGE_KEY: [u8; 32] = [3; 32];
const STORED: [u8; 100] = [4; 100];

type Proved = (Code, ShardProof, u8, Range<u32>, Bytes);
type Excerpted = (Excerpt, u32, u32);

fn vault() -> Descriptor {
    Descriptor {
        owner: KEY.public(),
        salt: Default::default(),
        code: Code::new(1, 1).unwrap(),
        name_tag: Default::default(),
        name: Bytes::new(),
        twin_of: None,
    }
}

fn tagged(tag: u8, value: &impl Serialize) -> Vec<u8> {
    [vec![tag], codec::encode(value)].concat()
}

fn seeds() -> Vec<Vec<u8>> {
    let vault = vault();
    let (stripe, shards) = Stripe::encode(vault.code, 0, vec![5; 1500]).unwrap();
    let (leaves, slot) = (
        Leaves::of(&shards[0]),
        stripe.reference().slot_of(vault.code, 0),
    );
    let excerpt: Excerpted = (Excerpt::cut(&leaves, &shards[0], 1).unwrap(), 1536, 1);
    let proof = ShardProof {
        stripe: stripe.clone(),
        leaves,
    };
    let proved: Proved = (vault.code, proof.clone(), slot, 0..1, shards[0].clone());
    let record = Record {
        vault: vault.id(),
        body: RecordBody::Commit(Commit {
            parents: vec![Default::default()],
            height: 2,
            stripes: vec![stripe.clone()],
            claims: Default::default(),
            checkpoint: false,
            key: Default::default(),
            change: Bytes::from_static(b"change"),
        }),
    };
    let mut profile = Profile::new("p", Bank::Sha1, [(0, PcrValue(vec![1; 20]))].into()).unwrap();
    profile.ima = AllowList::new([(Bank::Sha1, &[1; 20][..]), (Bank::Sha1, &[2; 20])], false).ok();
    let holder = Tenure {
        node: Default::default(),
        store: Default::default(),
        since: 1,
    };
    let slots = vec![
        Slot {
            holder,
            previous: Some(holder)
        };
        2
    ];
    let placement = Placement {
        vault: vault.clone(),
        epoch: 1,
        groups: vec![Group { slots }],
        policy: None,
    };
    let facts = [
        FactBody::Placement(placement.into()),
        FactBody::Burial {
            vault: vault.clone(),
            order: KEY.sign(&record),
        },
        FactBody::Profile {
            name: "p".into(),
            profile: Some(profile.clone()),
        },
    ];
    let facts = facts.map(|body| Fact { serial: 1, body });
    let put = VaultOp::PutShard { stripe, slot };
    let ops = [
        Op::Batch(vec![(vault.id(), 1, put)]),
        Op::Learn(vec![News::Charter(NETWORK.charter.signed().clone())]),
        Op::Ttp(TtpOp::Order(Order::Approve(profile))),
        Op::Ttp(TtpOp::CreateVault(vault.clone(), None)),
    ];
    let (from, to, nonce) = Default::default();
    let requests = ops.map(|op| Request {
        network: NETWORK.id,
        from,
        to,
        nonce,
        op,
    });
    let frame = Frame {
        head: codec::encode(&KEY.sign(&requests[0])).into(),
        body: shards[0].slice(..64),
    };
    let mut framed = vec![0];
    block_on(frame.write(&mut framed, || {})).unwrap();
    let label = shard_file::Label {
        vault: vault.id(),
        slot,
        proof,
    };
    let file = shard_file::seal(&Secret::new(STORAGE_KEY), label, STORED.into());
    let outcome = Err(Denial::Rejected("why".into()));

    let mut seeds = vec![
        framed,
        tagged(2, &Response { nonce, outcome }),
        tagged(4, &record),
    ];
    seeds.extend(requests.iter().map(|request| tagged(1, request)));
    seeds.extend(facts.iter().map(|fact| tagged(3, fact)));
    seeds.extend([
        tagged(5, &proved),
        tagged(6, &excerpt),
        [&[7], file.as_slice()].concat(),
    ]);
    seeds
}

/// Whatever decodes must encode to something that decodes.
fn decoded<T: Serialize + DeserializeOwned>(bytes: &[u8]) -> Option<T> {
    let value = codec::decode(bytes).map_err(assert_printable).ok()?;
    codec::decode::<T>(&codec::encode(&value)).unwrap();
    Some(value)
}

fn learn(news: Vec<News>) {
    let mut directory = Directory::new(NETWORK.clone());
    directory.learn_all(news);
    directory.news_for_user(KEY.public(), &[vault().id()]);
    directory.order_to_erase(vault().id());
    directory.facts_after(0);
}

fn check(input: &[u8]) -> Option<()> {
    let (tag, mut bytes) = input.split_first()?;
    match tag {
        0 => {
            let frame = block_on(Frame::read(&mut bytes))
                .map_err(assert_printable)
                .ok()?;
            decoded::<Signed<Request>>(&frame.head)?.verify().ok()?;
        }
        1 => {
            if let Op::Learn(news) = decoded::<Request>(bytes)?.op {
                learn(news);
            }
        }
        2 => assert_printable(decoded::<Response>(bytes)?.outcome.err()?),
        3 => learn(vec![News::Fact(KEY.sign(&decoded::<Fact>(bytes)?))]),
        4 => {
            let record = KEY.sign(&decoded::<Record>(bytes)?).check(&vault()).ok()?;
            let _ = holder::admits(&AccessList::new(KEY.public(), [&record]), &record);
        }
        5 => {
            let (code, proof, slot, blocks, data) = decoded::<Proved>(bytes)?;
            proof.leaves.root();
            proof.proves(code, &proof.stripe.reference(), slot, &blocks, &data);
        }
        6 => {
            let (excerpt, shard_len, index) = decoded::<Excerpted>(bytes)?;
            excerpt.root(shard_len as usize, index as usize);
        }
        7 => {
            let mut file = tempfile::tempfile().unwrap();
            file.write_all(bytes).unwrap();
            shard_file::stored_blocks(&file).ok()?;
            let key = Secret::new(STORAGE_KEY);
            let (_, shard) = shard_file::read(&file, &key, None, |_| true).ok()?;
            assert_eq!(shard[..], STORED);
        }
        _ => {}
    }
    Some(())
}

libfuzzer_sys::fuzz_target!(init: sow(seeds()), |input: &[u8]| {
    check(input);
});
