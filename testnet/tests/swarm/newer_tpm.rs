//! TPMs and firmware that report things which this program and its libraries have never heard of.

use std::{collections::BTreeSet, fs, process::Command};

use shardkeep_protocol::wire::MemberState;
use shardkeep_testnet::{
    Machine,
    swtpm::Swtpm,
    tpm_proxy::{TpmProxy, code, message, number_at},
};

use crate::{
    doctor::expect,
    harness::{Net, program, wait_until},
    monitoring::get,
};

const NV_READ: u32 = 0x14e;
const CREATE: u32 = 0x153;
const LOAD: u32 = 0x157;
const QUOTE: u32 = 0x158;
const UNSEAL: u32 = 0x15e;
const NV_READ_PUBLIC: u32 = 0x169;
const READ_PUBLIC: u32 = 0x173;
const GET_CAPABILITY: u32 = 0x17a;
const PCR_READ: u32 = 0x17e;
const HASH_SEQUENCE_START: u32 = 0x186;
const HANDLES: u32 = 1;
const UNKNOWN_ALGORITHM: [u8; 2] = [0x00, 0xee];
const VENDOR_CODE: u32 = 0x57f;

/// Changes the response to a command.
type Quirk = fn(&[u8], &mut Vec<u8>);

fn add_capability(response: &mut Vec<u8>, entry: &[u8]) {
    let count = (number_at(response, 15) + 1).to_be_bytes();
    *response = message(
        0,
        &[&response[10..15], &count, &response[19..], entry].concat(),
    );
}

fn unknown_capabilities(command: &[u8], response: &mut Vec<u8>) {
    let entries: &[&[u8]] = match (code(command), number_at(command, 10)) {
        (GET_CAPABILITY, 0) => &[&[0, 0xee, 0, 0, 0, 4]],
        (GET_CAPABILITY, HANDLES) => &[&[0x11, 0, 0, 1]],
        (GET_CAPABILITY, 2) => &[&[0, 0, 0x01, 0xff]],
        (GET_CAPABILITY, 5) => &[&[0, 0xee, 3, 1, 1, 1], &[0, 0x12, 5, 1, 1, 1, 1, 1]],
        (GET_CAPABILITY, 6) => &[
            &[0, 0, 0x01, 0x2f, 0, 0, 0, 0],
            &[0, 0, 0x02, 0xff, 0, 0, 0, 0],
        ],
        _ => &[],
    };
    entries.iter().for_each(|one| add_capability(response, one));
}

fn one_handle_a_page(command: &[u8], response: &mut Vec<u8>) {
    if (code(command), number_at(command, 10)) == (GET_CAPABILITY, HANDLES)
        && number_at(response, 15) > 1
    {
        let head = [1, 0, 0, 0, 1, 0, 0, 0, 1];
        *response = message(0, &[&head, &response[19..23]].concat());
    }
}

fn unknown_kind_of_index(command: &[u8], response: &mut Vec<u8>) {
    match code(command) {
        NV_READ_PUBLIC if code(response) == 0 => {
            response[16..18].copy_from_slice(&UNKNOWN_ALGORITHM);
            response[20] |= 0x03;
            response[21] |= 0xf0;
        }
        // A small buffer, too.
        NV_READ if number_at(command, command.len() - 4) >> 16 > 200 => {
            *response = message(0x1c4, &[]);
        }
        _ => {}
    }
}

fn unknown_persistent_keys(command: &[u8], response: &mut Vec<u8>) {
    if (code(command), command.get(10), code(response)) == (READ_PUBLIC, Some(&0x81), 0) {
        response.splice(12..14, UNKNOWN_ALGORITHM);
    }
}

fn vendor_code_for_sha512(command: &[u8], response: &mut Vec<u8>) {
    if code(command) == PCR_READ && command[14..16] == [0, 0x0d] {
        *response = message(VENDOR_CODE, &[]);
    }
}

const QUIRKS: [Quirk; 5] = [
    one_handle_a_page,
    unknown_capabilities,
    unknown_kind_of_index,
    unknown_persistent_keys,
    vendor_code_for_sha512,
];

/// The commands of `failing` each fail once, with a code that has no name.
fn interpose(node: &Machine, quirks: Vec<Quirk>, mut failing: BTreeSet<u32>) -> TpmProxy {
    let tpm = node.tpm().unwrap();
    let proxy = TpmProxy::start(move |command| {
        if failing.remove(&code(command)) {
            return Ok(message(0x97f, &[]));
        }
        let mut response = tpm.send(command)?;
        quirks
            .iter()
            .for_each(|quirk| quirk(command, &mut response));
        Ok(response)
    });
    let proxy = proxy.unwrap();
    (node.configure(|config| config.tpm.tcti = proxy.tcti())).unwrap();
    proxy
}

/// Takes every slot with an object that has no public area to read.
fn fill_slots(tpm: &Swtpm) {
    let start = message(HASH_SEQUENCE_START, &[0, 0, 0, 0x0b]);
    let started = (0..64).take_while(|_| code(&tpm.send(&start).unwrap()) == 0);
    assert!(started.count() > 1);
}

/// Gives the header and each event of a log of one SHA-256 bank a second digest, of 7 bytes.
fn add_unknown_hash(log: &[u8]) -> Vec<u8> {
    let number = |bytes: &[u8], at| number_at(bytes, at).swap_bytes() as usize;
    let (header, mut events) = log.split_at(32 + number(log, 28));
    let mut log = [&header[..60], &[0xee, 0, 7, 0], &header[60..]].concat();
    log[28] += 4;
    log[56] += 1;
    while !events.is_empty() {
        let event = events.split_off(..50 + number(events, 46)).unwrap();
        log.extend([&event[..8], &[2, 0, 0, 0, 0xee, 0], &[9; 7], &event[12..]].concat());
    }
    log
}

#[test]
fn nothing_unknown_in_a_tpm_or_its_log_stops_a_node_or_changes_its_id() {
    let net = Net::start(1);
    let node = net.machine("n0");
    let (tpm, id) = (node.tpm().unwrap(), node.id().unwrap());
    node.wipe().unwrap();
    fs::remove_file(node.data_dir().join("sealed-key")).unwrap();
    net.testnet.firmware.boot(&tpm).unwrap();

    for (number, quirk) in QUIRKS.into_iter().enumerate() {
        let _proxy = interpose(&node, vec![quirk], [].into());
        fill_slots(&tpm);
        let mut command = Command::new(program("shardkeep-node"));
        command.args(["id", "--config"]).arg(node.config_file());
        let said = command.output().unwrap();
        let expected = format!("{id}\n").into_bytes();
        assert_eq!(said.stdout, expected, "quirk {number}: {said:?}");
    }

    let log = add_unknown_hash(&fs::read(tpm.event_log()).unwrap());
    fs::write(tpm.event_log(), log).unwrap();
    // The first run seals a key, and the second opens it.
    for (quirks, failing) in [
        (QUIRKS.to_vec(), vec![QUOTE, CREATE, UNSEAL]),
        (QUIRKS[..1].to_vec(), vec![LOAD]),
    ] {
        let _proxy = interpose(&node, quirks, failing.into_iter().collect());
        net.wait_for_state(&node, MemberState::Down);
        fill_slots(&tpm);
        node.run(&program("shardkeep-node")).unwrap();
        net.wait_for_state(&node, MemberState::Ready);
        wait_until("it is healthy", || get(&node, "/health").0 == 200);
        node.stop().unwrap();
        assert!(node.log().contains("error code 0x97f"), "{}", node.log());
        expect(
            &node,
            &[
                ("certificate", "ok", "trusts"),
                ("banks", "ok", "sha256"),
                ("event log", "ok", "replays"),
                ("profile", "ok", "testnet-1"),
                ("sealed key", "ok", "this TPM and this network"),
            ],
        );
        net.testnet.firmware.boot(&tpm).unwrap();
    }
}
