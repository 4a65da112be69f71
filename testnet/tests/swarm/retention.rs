//! What a prune keeps, undoing one, and getting space back.

use std::{
    collections::BTreeSet,
    fs,
    process::{Command, Output},
    thread,
    time::{Duration, Instant},
};

use bytesize::ByteSize;
use shardkeep::{
    Error,
    catalogue::{Attributes, Entry},
    content::Content,
    prune::Retention,
    transfer::Progress,
};
use shardkeep_protocol::{
    log::{Record, RecordBody},
    net::CallError,
    stripe::Stripe,
    wire::{
        Denial, MemberState, VaultOp,
        added::{
            AddedOp,
            space::{OwnerOp, SpaceOp},
        },
    },
};
use shardkeep_testnet::Machine;

use crate::{
    edits::{content_of, open, path, stored},
    harness::{Net, User, block_on, noise, program, wait_until},
    prune::{net_with_trash, prune, stripes_on, wait_until_tidy},
    versions::{racing, versions},
};

/// Runs a command on a machine whose clock is off by `offset`, such as `+13h`.
fn with_clock(user: &User, offset: &str, args: &[&str]) -> Output {
    Command::new("faketime")
        .args(["-f", offset])
        .arg(program("shardkeep"))
        .args(args)
        .env("SHARDKEEP_HOME", &user.home)
        .envs(["FAKETIME_DONT_FAKE_MONOTONIC", "NO_FAKE_STAT"].map(|name| (name, "1")))
        .output()
        .expect("faketime is not installed; run `./dev setup`")
}

/// The bytes of each version of a file, newest first.
fn contents(user: &User, location: &str) -> Vec<String> {
    let mut files = versions(user, location);
    files.retain(|version| version["kind"] != "deleted");
    let ids = files.iter().map(|version| version["id"].as_str().unwrap());
    ids.map(|id| user.ok(&["cat", location, "--version", id]))
        .collect()
}

/// Leaves a stripe that no commit names on all holders, and returns its id.
fn leave_stray(user: &User, seed: u64) -> String {
    block_on(async {
        let vault = open(user).await;
        let (placement, session) = (vault.placement(), vault.session());
        let (stripe, shards) = Stripe::encode(vault.code(), 0, noise(seed, 1000)).unwrap();
        for (slot, seat) in (0..).zip(&placement.log_group().slots) {
            let shard = shards[stripe.reference().index_of(vault.code(), slot)].clone();
            let to = session.member(seat.holder.node).unwrap();
            let put = session.put_shard(&to, &placement, &stripe, slot, shard);
            put.await.unwrap();
        }
        stripe.id().to_string()
    })
}

/// Tells `node` to abandon every stripe that it has, and then to `erase` them.
fn order(user: &User, node: &Machine, erase: bool) -> Result<(), CallError> {
    let stripes = Vec::from_iter(stripes_on(node).iter().map(|id| id.parse().unwrap()));
    let mut ops = vec![OwnerOp::Abandon {
        stripes: stripes.clone(),
        from_trash: false,
    }];
    ops.extend(erase.then_some(OwnerOp::Erase { stripes }));
    let (user, node) = (user.clone(), node.id().unwrap());
    let send = async move {
        let opened = open(&user).await;
        let (vault, placement) = (opened.id(), opened.placement());
        for op in ops {
            let epoch = placement.epoch;
            let op = AddedOp::Space(SpaceOp::Vault { vault, epoch, op });
            opened.session().ask_added(node, &placement, op).await?;
        }
        Ok(())
    };
    // The caller may be inside a runtime.
    thread::spawn(|| block_on(send)).join().unwrap()
}

/// Deletes every shard of the stripes that are not among `spared`.
fn lose_all_but(nodes: &[Machine], spared: &BTreeSet<String>) {
    for file in nodes.iter().flat_map(Machine::shard_files) {
        if !spared.contains(file.file_stem().unwrap().to_str().unwrap()) {
            fs::remove_file(file).unwrap();
        }
    }
}

/// Makes a folder of `count` empty files with long names.
fn make_folder(net: &Net, name: &str, count: usize) {
    fs::create_dir(net.path(name)).unwrap();
    (0..count).for_each(|n| fs::write(net.path(&format!("{name}/{n:0250}")), "").unwrap());
}

#[test]
fn prune_keeps_rivals_moved_files_and_what_a_slow_clock_replaced() {
    let net = net_with_trash(3, 3600);
    let alice = net.alice_with_vault(2, 1);
    for name in ["v:old", "v:moved", "v:slow", "v:late"] {
        ["1", "2"]
            .iter()
            .for_each(|n| alice.put(name, n.as_bytes()));
    }
    alice.put("v:moved", b"3");
    alice.ok(&["mv", "v:moved", "v:new"]);
    let (slack, progress) = (Duration::from_secs(3), Progress::default());
    block_on(async {
        let (vault, name) = (open(&alice).await, path("raced"));
        let mut source = racing(|| alice.put("v:raced", b"one side"), b"other side");
        (vault.put_stream(&mut source, &name, &progress).await).unwrap();
        // A version that is stamped now, and committed much later.
        let (catalogue, mut late) = vault.begin().await.unwrap();
        let seen = catalogue.current(&path("late")).await.unwrap();
        let entry = Entry::File {
            attributes: Attributes::now(0o600),
            content: Content::default(),
            source: None,
        };
        late.set(path("late"), seen.as_ref(), entry);

        thread::sleep(slack + Duration::from_secs(1));
        let start = Instant::now();
        late.commit().await.unwrap();
        alice.put("v:raced", b"settled");
        let slow = with_clock(&alice, "-4m", &["put", "-", "v:slow"]);
        assert!(slow.status.success(), "{slow:?}");
        let rule = |last, within| Retention {
            last,
            within,
            abandoned_after: None,
        };
        let recent = || rule(None, Some(start.elapsed() + slack));
        let count = async |rule| vault.prune(&rule, true).await.unwrap().versions;
        assert_eq!(count(rule(Some(3), None)).await, 0);
        // The first of each of three files, and all under the old name.
        assert_eq!(vault.prune(&recent(), false).await.unwrap().versions, 7);
        assert_eq!(count(recent()).await, 0);
    });
    assert_eq!(contents(&alice, "v:old"), ["2"]);
    assert_eq!(contents(&alice, "v:slow"), ["", "2"]);
    assert_eq!(contents(&alice, "v:late"), ["", "2"]);
    assert_eq!(contents(&alice, "v:raced").len(), 3);

    alice.ok(&["prune", "v", "--undo"]);
    alice.ok(&["prune", "v", "--keep", "2"]);
    assert_eq!(contents(&alice, "v:moved"), ["3", "2"]);
    assert_eq!(contents(&alice, "v:raced").len(), 3);
}

#[test]
fn prune_says_how_it_read_a_span_and_refuses_a_wrong_clock_even_without_a_ttp() {
    let net = net_with_trash(3, 3600);
    let alice = net.alice_with_vault(2, 1);
    alice.put("v:doc", b"first");
    alice.put("v:doc", b"second");
    let output = alice.run(&["prune", "v", "--keep-within", "6m"], b"");
    assert!(String::from_utf8_lossy(&output.stderr).contains("minutes, not months"));
    assert!(String::from_utf8_lossy(&output.stdout).contains("6m is 6 minutes"));
    let read = &alice.json(&["prune", "v", "--keep-within", "2days"])["keep_within"];
    assert_eq!(read["seconds"], 172_800.0);
    assert!(read["cutoff"].as_str() < versions(&alice, "v:doc")[1]["time"].as_str());

    // Within the tolerance, the cut-off goes by the swarm's clock.
    let output = with_clock(&alice, "+4m", &["prune", "v", "--keep-within", "3min"]);
    assert!(output.status.success(), "{output:?}");
    for is_ttp_down in [false, true] {
        if is_ttp_down {
            net.machine("t0").kill().unwrap();
        }
        for (offset, said) in [("+13h", "ahead of"), ("-6m", "behind")] {
            let output = with_clock(&alice, offset, &["prune", "v", "--keep-within", "12h"]);
            let stderr = String::from_utf8_lossy(&output.stderr);
            assert!(!output.status.success(), "{stderr}");
            assert!(
                stderr.contains("clock") && stderr.contains(said),
                "{stderr}"
            );
        }
    }
    assert_eq!(contents(&alice, "v:doc"), ["second", "first"]);
    assert_eq!(
        alice.json(&["prune", "v", "--keep-within", "0s"])["versions"],
        1
    );
}

#[test]
fn undo_brings_back_what_was_forgotten_and_keeps_what_was_written_since() {
    let net = net_with_trash(3, 3600);
    let (alice, nodes) = (net.alice_with_vault(2, 1), net.testnet.nodes().unwrap());
    let (undo, bob) = (["prune", "v", "--undo"], net.user("bob"));
    alice.ok(&["share", "v", &bob.id(), "--write"]);
    assert!(alice.fails(&undo).contains("nothing to undo"));
    make_folder(&net, "many", 150);
    alice.ok(&["put", "many", "v:many"]);
    for name in ["v:doc", "v:gone", "v:again"] {
        ["1", "2"]
            .iter()
            .for_each(|n| alice.put(name, n.as_bytes()));
    }
    alice.ok(&["rm", "v:gone", "v:again", "v:many"]);
    let forgotten = prune(&alice)["versions"].clone();
    bob.put("v:doc", b"3");
    bob.put("v:again", b"3");
    // One that forgets nothing does not count.
    alice.ok(&["prune", "v"]);

    assert!(bob.fails(&undo).contains("no right"));
    alice.forget_cache();
    assert_eq!(
        alice.json(&["prune", "v", "--undo", "-n"])["versions"],
        forgotten
    );
    assert_eq!(contents(&alice, "v:doc"), ["3", "2"]);
    assert_eq!(alice.json(&undo)["versions"], forgotten);
    assert!(alice.fails(&undo).contains("nothing to undo"));

    // The trash is not repaired, so this shows that the data has left it.
    nodes[0].wipe().unwrap();
    net.testnet.start(&nodes[..1]).unwrap();
    wait_until("it is rebuilt", || {
        alice.status("v")["stripes"] == stripes_on(&nodes[0]).len()
    });
    alice.wait_until_healthy("v");
    nodes[1].kill().unwrap();
    assert_eq!(contents(&bob, "v:doc"), ["3", "2", "1"]);
    assert_eq!(contents(&bob, "v:again"), ["3", "2", "1"]);
    assert_eq!(contents(&bob, "v:gone"), ["2", "1"]);
    assert_eq!(bob.ok(&["ls", "v:"]), "again\ndoc\n");
    net.testnet.start(&nodes[1..2]).unwrap();
    alice.ok(&["restore", "v:many"]);
    assert_eq!(alice.ok(&["ls", "v:many"]).lines().count(), 150);

    // Versions whose data has gone meanwhile stay forgotten.
    prune(&alice);
    let spared = stripes_on(&nodes[2]);
    alice.put("v:doc", b"lost");
    lose_all_but(&nodes, &spared);
    alice.put("v:doc", b"4");
    prune(&alice);
    assert!(alice.fails(&undo).contains("data of 1 version more"));
    assert_eq!(contents(&alice, "v:doc"), ["4", "3"]);
}

#[test]
fn abandoned_shards_go_despite_frequent_prunes_and_other_uploads() {
    let net = net_with_trash(3, 3);
    let (alice, nodes) = (net.alice_with_vault(2, 1), net.testnet.nodes().unwrap());
    alice.put("v:doc", b"first");
    alice.put("v:doc", b"second");
    prune(&alice);
    let (first, mut seeds) = (leave_stray(&alice, 0), 1..);
    let is_held = |stripe| nodes.iter().any(|node| stripes_on(node).contains(stripe));
    assert!(is_held(&first));
    wait_until("the first is cleared", || {
        leave_stray(&alice, seeds.next().unwrap());
        alice.ok(&["prune", "v"]);
        !is_held(&first)
    });
    wait_until_tidy(&alice, &nodes);
    assert!(alice.fails(&["prune", "v", "--undo"]).contains("too late"));
    alice.expect("v:doc", b"second");
}

#[test]
fn owner_frees_uncommitted_shards_at_once_and_their_upload_leaves_no_version() {
    let net = net_with_trash(4, 7 * 24 * 3600);
    let (alice, nodes) = (net.alice_with_vault(2, 2), net.testnet.nodes().unwrap());
    let bob = net.user("bob");
    alice.ok(&["share", "v", &bob.id(), "--write"]);
    alice.put("v:doc", b"in the trash");
    alice.put("v:doc", b"kept");
    prune(&alice);
    alice.wait_until_healthy("v");
    let (committed, stray) = (stripes_on(&nodes[0]), leave_stray(&bob, 1));
    let free = |age| alice.json(&["prune", "v", "--abandoned-after", age])["abandoned"].clone();
    assert_eq!(free("1h"), 0);
    nodes[3].kill().unwrap();
    net.wait_for_state(&nodes[3], MemberState::Down);

    // Only the owner gives such orders, and they touch neither live stripes nor the trash.
    let up = &nodes[..3];
    assert!(matches!(
        order(&bob, &nodes[0], false),
        Err(CallError::Denied(Denial::Forbidden))
    ));
    order(&alice, &nodes[0], true).unwrap();
    assert_eq!(stripes_on(&nodes[0]), committed);
    assert!(stripes_on(&nodes[1]).contains(&stray));

    let put_while = |meanwhile: &dyn Fn()| {
        let once_stored = || {
            let is_new = |stripe: &String| !committed.contains(stripe) && *stripe != stray;
            let has_new = |node| stripes_on(node).iter().any(is_new);
            wait_until("a stripe is stored", || up.iter().all(has_new));
            meanwhile();
        };
        let (start, rest) = (noise(2, 3 << 20), racing(once_stored, b"the end"));
        let mut source = std::io::Read::chain(&start[..], rest);
        let outcome = block_on(async {
            let (vault, progress) = (open(&bob).await, Progress::default());
            vault.put_stream(&mut source, &path("doc"), &progress).await
        });
        assert!(matches!(outcome, Err(Error::Erased)), "{outcome:?}");
    };
    let free_all = || {
        wait_until("they are erased", || {
            free("0s");
            up.iter().all(|node| stripes_on(node) == committed)
        });
    };
    put_while(&free_all);
    free_all();
    // A commit between the two orders finds all its shards, and must be refused even so.
    put_while(&|| {
        up.iter()
            .for_each(|node| order(&alice, node, false).unwrap())
    });
    alice.ok(&["prune", "v", "--undo"]);

    net.testnet.start(&nodes[3..]).unwrap();
    alice.wait_until_healthy("v");
    let stray = leave_stray(&alice, 3);
    alice.ok(&["vault", "delete", "v", "--yes"]);
    assert!(nodes.iter().all(|node| !stripes_on(node).contains(&stray)));
    alice.ok(&["vault", "restore", "v"]);
    assert_eq!(contents(&alice, "v:doc"), ["kept", "in the trash"]);
}

#[test]
fn large_removal_and_its_prune_work_far_over_quota_and_on_full_nodes() {
    let net = net_with_trash(3, 1);
    let (alice, nodes) = (net.alice_with_vault(2, 1), net.testnet.nodes().unwrap());
    // Each removal is more than one commit holds, and what stays needs pages.
    for (name, count) in [("first", 3000), ("second", 3000), ("kept", 300)] {
        make_folder(&net, name, count);
        alice.ok(&["put", name, &format!("v:{name}")]);
    }
    alice.put("v:first/data", &noise(1, 7 << 20));
    let before = stored(&net);
    net.operate(&["user", "quota", &alice.id(), "1MiB"]);
    let is_refused = |why: &str| {
        let output = alice.run(&["put", "-", "v:more"], b"more");
        String::from_utf8_lossy(&output.stderr).contains(why)
    };
    wait_until("the quota binds", || is_refused("quota"));
    alice.ok(&["rm", "v:first"]);
    assert!(prune(&alice)["written"] != 0);
    assert!(is_refused("quota"));
    wait_until_tidy(&alice, &nodes);
    assert!(stored(&net) < before / 2);

    net.operate(&["user", "quota", &alice.id(), "--none"]);
    for node in &nodes {
        node.kill().unwrap();
        let capacity = Some(ByteSize::kib(100));
        node.configure(|config| config.storage.capacity = capacity)
            .unwrap();
    }
    net.testnet.start(&nodes).unwrap();
    wait_until("the nodes are full", || is_refused("capacity"));
    alice.ok(&["rm", "v:second"]);
    prune(&alice);
    wait_until_tidy(&alice, &nodes);
    assert!(stored(&net) < 1 << 20);
    alice.forget_cache();
    assert_eq!(alice.ok(&["ls", "v:kept"]).lines().count(), 300);
    alice.fails(&["ls", "v:second"]);
}

#[test]
fn prune_gets_past_lost_data_and_makes_a_mended_vault_healthy() {
    let net = net_with_trash(3, 3600);
    let (alice, nodes) = (net.alice_with_vault(2, 1), net.testnet.nodes().unwrap());
    alice.put("v:sound", b"1");
    alice.put("v:sound", b"2");
    let spared = stripes_on(&nodes[0]);
    fs::create_dir(net.path("small")).unwrap();
    for n in 0..2 {
        fs::write(net.path(&format!("small/{n}")), noise(n, 50_000)).unwrap();
    }
    alice.ok(&["put", "small", "v:small"]);
    lose_all_but(&nodes, &spared);

    // Half of a lost stripe is still wanted, so it can be neither repacked nor released.
    alice.put("v:small/0", &noise(10, 50_000));
    let output = alice.run(&["prune", "v", "--forget-lost"], b"");
    assert!(output.status.success(), "{output:?}");
    assert!(String::from_utf8_lossy(&output.stderr).contains("cannot be read"));
    assert_eq!(versions(&alice, "v:small/0").len(), 1);
    assert_eq!(alice.status("v")["stripes"], 4);
    alice.put("v:small/1", &noise(11, 50_000));

    // A file in so many pieces that their list is stored apart.
    let spared = stripes_on(&nodes[0]);
    block_on(async {
        let (vault, name, progress) = (open(&alice).await, path("paged"), Progress::default());
        let piece = noise(2, 270_000);
        for _ in 0..17 {
            (vault.append_stream(&mut &piece[..], &name, &progress).await).unwrap();
        }
        assert!(content_of(&vault, "paged").await.0[0].level > 0);
    });
    lose_all_but(&nodes, &spared);
    alice.put("v:paged", b"mended");
    let refusal = alice.fails(&["prune", "v"]);
    assert!(
        refusal.contains("paged") && refusal.contains("--forget-lost"),
        "{refusal}"
    );
    alice.ok(&["prune", "v", "--forget-lost"]);
    alice.wait_until_healthy("v");
    assert_eq!(alice.status("v")["stripes"], 5);
    assert_eq!(contents(&alice, "v:sound"), ["2", "1"]);
    assert_eq!(contents(&alice, "v:paged"), ["mended"]);
    alice.expect("v:small/1", &noise(11, 50_000));
}

#[test]
fn failed_write_that_surfaces_after_its_data_was_erased_is_reported_and_can_be_forgotten() {
    let net = net_with_trash(4, 1);
    let (alice, nodes) = (net.alice_with_vault(2, 2), net.testnet.nodes().unwrap());
    alice.put("v:first", b"moved");
    alice.ok(&["mv", "v:first", "v:doc"]);
    // The same move once more, which only one node takes before it goes down.
    block_on(async {
        let vault = open(&alice).await;
        let head = vault.read_log().await.unwrap().frontier.heads[0].clone();
        let mut commit = head.commit().unwrap().clone();
        (commit.parents, commit.height) = (vec![head.id], commit.height + 1);
        let records = vec![vault.client().keys().signing.sign(&Record {
            vault: vault.id(),
            body: RecordBody::Commit(commit),
        })];
        nodes[1..].iter().for_each(|node| node.kill().unwrap());
        let (node, placement) = (nodes[0].id().unwrap(), vault.placement());
        let op = VaultOp::Append { records };
        vault.session().ask(node, &placement, op).await.unwrap();
    });
    nodes[0].kill().unwrap();
    net.testnet.start(&nodes[1..]).unwrap();
    alice.put("v:doc", b"sound");
    prune(&alice);
    wait_until_tidy(&alice, &nodes[1..]);
    let broken = || block_on(async { open(&alice).await.broken_by_late_writes().await.unwrap() });
    assert!(broken().is_empty());

    net.testnet.start(&nodes[..1]).unwrap();
    wait_until("it is found", || broken() == [path("doc")]);
    wait_until("the status says so", || {
        let status = alice.status("v");
        assert_eq!(status["healthy"], false);
        status["attention"].to_string().contains("to doc")
    });
    let refusal = alice.fails(&["prune", "v"]);
    assert!(refusal.contains("doc whose data is erased"), "{refusal}");
    alice.put("v:doc", b"again");
    alice.ok(&["prune", "v", "--forget-lost"]);
    alice.wait_until_healthy("v");
    assert!(broken().is_empty());
    assert_eq!(contents(&alice, "v:doc"), ["again", "sound"]);
}
