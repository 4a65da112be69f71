//! Vaults grow by groups, nodes and users have limits, and reaching one loses nothing.

use std::{fs, thread};

use bytesize::ByteSize;
use shardkeep_protocol::{
    net::CallError,
    stripe::Stripe,
    wire::{Denial, MemberState},
};
use shardkeep_testnet::Machine;

use crate::harness::{Net, User, block_on, noise, wait_until};

const MIB: usize = 1 << 20;

fn net_with_capacity(nodes: usize, mebibytes: u64) -> Net {
    Net::with(nodes, Net::steady_timers(), |machine| {
        let capacity = Some(ByteSize::mib(mebibytes));
        machine
            .configure(|config| config.storage.capacity = capacity)
            .unwrap();
    })
}

fn stored(machine: &Machine) -> usize {
    let files = machine.shard_files().into_iter();
    files
        .filter_map(|path| fs::metadata(path).ok())
        .map(|file| file.len() as usize)
        .sum()
}

fn add_node(net: &Net, capacity: &str) -> Machine {
    let machine = net.machine(net.control(&["add", "--capacity", capacity]).trim());
    net.wait_for_state(&machine, MemberState::Ready);
    machine
}

#[track_caller]
fn refused_put(user: &User, location: &str, bytes: &[u8]) -> String {
    let output = user.run(&["put", "-", location], bytes);
    assert_eq!(output.status.code(), Some(1));
    String::from_utf8(output.stderr).unwrap()
}

#[test]
fn vault_outgrows_any_group_fills_the_swarm_without_loss_and_spreads_to_new_nodes() {
    // No group of 2+1 can hold more than 16 MiB.
    let net = net_with_capacity(6, 8);
    let (alice, bob) = (net.alice_with_vault(2, 1), net.user("bob"));
    alice.ok(&["share", "v", &bob.id(), "--write"]);
    let [first, second, third] = [1, 2, 3].map(|seed| noise(seed, 10 * MIB));
    thread::scope(|scope| {
        scope.spawn(|| bob.put("v:second", &second));
        alice.put("v:first", &first);
    });
    assert!(alice.status("v")["groups"].as_u64() >= Some(2));
    assert_eq!(net.holders(&alice, "v").len(), 6);

    let refusal = refused_put(&alice, "v:third", &noise(4, 16 * MIB));
    let says = ["no room left", "capacity of 8.0 MiB", "cannot grow"];
    assert!(
        says.iter().all(|words| refusal.contains(words)),
        "{refusal}"
    );
    assert!(
        net.testnet
            .nodes()
            .unwrap()
            .iter()
            .all(|node| stored(node) <= 8 * MIB)
    );
    assert_eq!(alice.ok(&["ls", "v:"]), "first\nsecond\n");

    let added = [(); 3].map(|()| add_node(&net, "16MiB"));
    bob.put("v:third", &third);
    assert!(added.iter().all(|node| stored(node) >= 3 * MIB));
    alice.wait_until_healthy("v");

    // Any node of any group can go, and a wiped one in a later group refills.
    let before = stored(&added[0]);
    added[0].wipe().unwrap();
    net.testnet.start(&added[..1]).unwrap();
    wait_until("the wiped node has refilled", || {
        stored(&added[0]) >= before
    });
    added[1].kill().unwrap();
    for user in [alice, bob] {
        user.forget_cache();
        user.expect("v:first", &first);
        user.expect("v:second", &second);
        user.expect("v:third", &third);
    }
}

#[test]
fn upload_that_cannot_fit_fails_before_it_takes_any_room() {
    // One group of 2+1 holds 16 MiB, and the swarm two such groups.
    let net = net_with_capacity(6, 8);
    let (alice, nodes) = (net.alice_with_vault(2, 1), net.testnet.nodes().unwrap());
    let taken = || nodes.iter().map(stored).sum::<usize>();
    fs::create_dir(net.path("folder")).unwrap();
    let add = |seed: u64, size| {
        fs::write(net.path(&format!("folder/{seed}")), noise(seed, size)).unwrap();
    };
    (0..40).for_each(|seed| add(seed, MIB));
    fs::write(net.path("large"), noise(1, 34 * MIB)).unwrap();
    for (verb, source) in [("put", "folder"), ("put", "large"), ("append", "large")] {
        let refusal = alice.fails(&[verb, source, "v:target"]);
        let says = ["no room left", "cannot grow", "--abandoned-after 0s"];
        assert!(says.iter().all(|text| refusal.contains(text)), "{refusal}");
        assert_eq!(taken(), 0);
    }

    // Neither what is excluded nor what the vault has already counts, and the second group does.
    alice.ok(&["put", "folder", "v:folder", "--exclude", "[23]?"]);
    add(7, 3 * MIB);
    let again = alice.json(&["put", "folder", "v:folder", "--exclude", "[23]?"]);
    assert!(again["sent"].as_u64() <= Some(3 << 20), "{again}");

    let before = taken();
    net.operate(&["user", "quota", &alice.id(), "40MiB"]);
    wait_until("the TTP has counted", || {
        alice.status("v")["quota"]["used"].as_u64() > Some(32 << 20)
    });
    fs::write(net.path("large"), noise(1, 6 * MIB)).unwrap();
    wait_until("the holders know of the quota", || {
        let vault = async { alice.client().await.open("v").await.unwrap() };
        let room = block_on(async { vault.await.check_space(6 << 20).await });
        matches!(room, Err(shardkeep::Error::Quota(_)))
    });
    let refusal = alice.fails(&["put", "large", "v:"]);
    assert!(refusal.contains("quota of 40.0 MiB"), "{refusal}");
    assert_eq!(taken(), before);
}

#[test]
fn large_vault_takes_on_new_nodes_before_it_is_full_and_rebalancing_ends() {
    let net = net_with_capacity(3, 32);
    let (alice, data) = (net.alice_with_vault(2, 1), noise(1, 10 * MIB));
    alice.put("v:file", &data);
    for name in ["a", "b"] {
        alice.ok(&["vault", "create", name, "--data", "2", "--parity", "1"]);
        alice.put(&format!("{name}:file"), &data[..4 * MIB]);
    }
    let added = [(); 3].map(|()| add_node(&net, "32MiB"));
    wait_until("the large vault has another group", || {
        alice.status("v")["groups"] == 2
    });
    assert_eq!(net.holders(&alice, "v").len(), 6);
    assert_eq!(alice.status("a")["groups"], 1);

    assert!(net.operate(&["rebalance"])["moved"].as_u64() >= Some(3));
    assert!(added.iter().all(|node| stored(node) >= 2 * MIB));
    wait_until("no node holds over 7 of its 9 MiB", || {
        net.testnet
            .nodes()
            .unwrap()
            .iter()
            .all(|node| stored(node) < 7 * MIB + MIB / 2)
    });
    assert_eq!(net.operate(&["rebalance"])["moved"], 0);
    added[0].kill().unwrap();
    alice.expect("v:file", &data);
    alice.expect("a:file", &data[..4 * MIB]);
    alice.expect("b:file", &data[..4 * MIB]);
}

/// Whether every holder of `vault` refuses a shard for the quota, asked directly.
fn holders_refuse(user: &User, vault: &str) -> bool {
    block_on(async {
        let vault = user.client().await.open(vault).await.unwrap();
        let (session, placement, code) = (vault.session(), vault.placement(), vault.code());
        let (stripe, shards) = Stripe::encode(code, 0, noise(9, code.capacity())).unwrap();
        let mut refused = true;
        for (number, slot) in (0..).zip(&placement.log_group().slots) {
            let shard = shards[stripe.reference().index_of(code, number)].clone();
            let member = session.member(slot.holder.node).unwrap();
            let outcome = session
                .put_shard(&member, &placement, &stripe, number, shard)
                .await;
            refused &= matches!(outcome, Err(CallError::Denied(Denial::Quota(_))));
        }
        refused
    })
}

#[test]
fn quota_holds_across_vaults_and_stops_neither_repair_nor_deleting() {
    let net = Net::start(4);
    let (alice, data) = (net.alice_with_vault(1, 1), noise(1, 3 * MIB));
    alice.ok(&["vault", "create", "w", "--data", "1", "--parity", "1"]);
    let (holders, others) = (net.holders(&alice, "v"), net.holders(&alice, "w"));
    assert!(
        holders
            .iter()
            .all(|one| others.iter().all(|other| one.name != other.name))
    );
    net.operate(&["user", "quota", &alice.id(), "8MiB"]);
    // Enough files that the catalogue takes stripes of its own.
    fs::create_dir(net.path("many")).unwrap();
    (0..900).for_each(|n| fs::write(net.path(&format!("many/{n}")), "x").unwrap());
    alice.ok(&["put", "many", "v:many"]);
    alice.put("v:file", &data);
    let refusal = refused_put(&alice, "v:more", &data);
    assert!(refusal.contains("of a quota of 8.0 MiB"), "{refusal}");
    assert!(holders_refuse(&alice, "v"));
    assert!(holders.iter().map(stored).sum::<usize>() <= 8 * MIB);

    // The other vault's nodes hold none of that, and go by the TTP's count.
    let used = || alice.status("w")["quota"]["used"].as_u64().unwrap() as usize;
    wait_until("the TTP has counted", || used() > 6 * MIB);
    wait_until("the other vault is refused", || holders_refuse(&alice, "w"));
    let bob = net.user("bob");
    bob.ok(&["vault", "create", "own", "--data", "1", "--parity", "1"]);
    bob.put("own:file", &data);

    net.operate(&["user", "quota", &alice.id(), "5MiB"]);
    holders[0].wipe().unwrap();
    net.testnet.start(&holders[..1]).unwrap();
    alice.wait_until_healthy("v");
    alice.expect("v:file", &data);
    for number in 0..34 {
        alice.ok(&["rm", &format!("v:many/{number}")]);
    }
    alice.ok(&["rm", "v:file"]);

    for vault in ["v", "w"] {
        alice.ok(&["prune", vault, "--keep", "1", "--abandoned-after", "0s"]);
    }
    wait_until("the freed space is counted", || used() < 2 * MIB);
    wait_until("a write is taken", || {
        alice
            .run(&["put", "-", "v:again"], &data[..MIB])
            .status
            .success()
    });
    net.operate(&["user", "quota", &alice.id(), "--none"]);
    wait_until("a large write is taken", || {
        alice
            .run(&["put", "-", "w:large"], &noise(2, 5 * MIB))
            .status
            .success()
    });
}
