//! A node that starts pulls only the TTP's facts that it lacks, whatever has become of its copy.

use std::{fs, path::PathBuf, slice};

use bytes::Bytes;
use redb::{Database, ReadableTable, TableDefinition};
use shardkeep::Operator;
use shardkeep_protocol::{
    directory::News,
    wire::{Op, Reply},
};
use shardkeep_testnet::Machine;

use crate::harness::{Net, block_on, wait_until};

const NEWS: TableDefinition<u64, &[u8]> = TableDefinition::new("news");

fn file(node: &Machine) -> PathBuf {
    node.data_dir().join("facts.redb")
}

/// Starts a node that is down. Returns the serial after which it pulled, and how many facts came.
fn start(net: &Net, node: &Machine) -> (u64, u64) {
    net.testnet.start(slice::from_ref(node)).unwrap();
    let log = node.log();
    let line = log.lines().rfind(|line| line.contains("the TTP's facts"));
    let field = |name: &str| {
        let mut words = line.unwrap().split_whitespace();
        let value = words.find_map(|word| word.strip_prefix(name));
        value.unwrap().parse().unwrap()
    };
    (field("after="), field("count="))
}

/// Stops a node that has saved all that it pulled, as shown by a start that pulls nothing.
fn stop_up_to_date(net: &Net, node: &Machine) {
    wait_until("a start pulls nothing", || {
        node.stop().unwrap();
        start(net, node).1 == 0
    });
    node.stop().unwrap();
}

/// The digests of the facts that a machine serves.
fn facts(net: &Net, machine: &Machine) -> Vec<[u8; 32]> {
    let page = block_on(async {
        let operator = Operator::connect(&net.testnet.dir).await.unwrap();
        let caller = &operator.session().caller;
        let to = caller.endpoint.dial(&machine.addresses()[0]).await.unwrap();
        caller.call(&to, Op::Facts { after: 0 }, Bytes::new()).await
    });
    let Ok((Reply::Facts { news, .. }, _)) = page else {
        panic!("{} does not list its facts", machine.name)
    };
    let digest = |news| match news {
        News::Fact(fact) => fact.digest(),
        other => panic!("{other:?} is no fact"),
    };
    news.into_iter().map(digest).collect()
}

#[test]
fn start_pulls_only_what_the_file_is_not_known_to_hold() {
    let net = Net::start(3);
    let alice = net.alice_with_vault(1, 1);
    let (node, ttp) = (net.testnet.nodes().unwrap().remove(0), net.machine("t0"));
    let lacks_nothing = || facts(&net, &node) == facts(&net, &ttp);
    stop_up_to_date(&net, &node);
    let old_copy = fs::read(file(&node)).unwrap();

    let bob = net.user("bob");
    net.operate(&["user", "quota", &alice.id(), "1GiB"]);
    net.operate(&["user", "quota", &bob.id(), "1GiB"]);
    let (first, count) = start(&net, &node);
    assert!(first > 0 && count > 0);
    wait_until("it has what it missed", lacks_nothing);

    stop_up_to_date(&net, &node);
    fs::write(file(&node), old_copy).unwrap();
    assert_eq!(start(&net, &node).0, first);
    wait_until("the old copy is made up for", lacks_nothing);

    // Whoever holds the disk takes out the placement, which lies below the highest serial.
    stop_up_to_date(&net, &node);
    {
        let database = Database::open(file(&node)).unwrap();
        let change = database.begin_write().unwrap();
        let mut news = change.open_table(NEWS).unwrap();
        let is_placement = |bytes: &[u8]| bytes.windows(9).any(|word| word == b"Placement");
        assert!(!is_placement(news.last().unwrap().unwrap().1.value()));
        news.retain(|_, bytes| !is_placement(bytes)).unwrap();
        drop(news);
        change.commit().unwrap();
    }
    assert_eq!(start(&net, &node).0, 0);
    wait_until("the gap is filled", lacks_nothing);

    // A new charter can change who signs the facts.
    stop_up_to_date(&net, &node);
    net.operate(&["ttp", "add"]);
    assert_eq!(start(&net, &node).0, 0);
    wait_until("it has the facts under the new charter", lacks_nothing);
}
