//! A short run of `shardkeep-testnet chaos`.

use std::{sync::atomic::AtomicBool, time::Duration};

use shardkeep_testnet::chaos;

use crate::harness::Net;

#[test]
fn no_write_is_lost_and_no_read_is_stale_while_nodes_fail() {
    let net = Net::with_ttps(chaos::TTPS, chaos::NODES, chaos::timers(), |_| {});
    let (duration, never) = (Duration::from_secs(20), AtomicBool::new(false));
    let report = chaos::run(&net.testnet, 1, duration, &never).unwrap();
    assert_eq!(report.violations, []);
    assert!(report.faults.values().sum::<u64>() >= 2, "{report:?}");
    assert!(report.writes > 0 && report.reads > 0, "{report:?}");
}
