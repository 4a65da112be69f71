//! A short run of `shardkeep-testnet chaos`.

use std::{sync::atomic::AtomicBool, time::Duration};

use shardkeep_testnet::chaos::{self, Limits};

use crate::harness::Net;

#[test]
fn no_write_is_lost_and_no_read_is_stale_while_nodes_fail() {
    let net = Net::with_ttps(chaos::TTPS, chaos::NODES, chaos::timers(), |_| {});
    let limits = Limits::new(Some(Duration::from_secs(15)), None);
    let outcome = chaos::run_within(&net.testnet, 1, limits, &AtomicBool::new(false)).unwrap();
    let report = &outcome.report;
    assert_eq!(report.violations, []);
    assert_eq!(outcome.findings, []);
    assert_eq!(outcome.unexplained().count(), 0, "{:?}", outcome.failures);
    assert!(report.faults.values().sum::<u64>() >= 2, "{report:?}");
    assert!(report.writes > 0 && report.reads > 0, "{report:?}");
    assert!(outcome.checked_claims > 0, "{outcome:?}");
}
