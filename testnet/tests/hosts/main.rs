//! End-to-end tests on hosts in network namespaces. They need root; run them with `./dev test-hosts`.

mod addresses;
mod crowd;
mod discovery;
mod faults;
#[allow(dead_code, reason = "the tests on loopback use the rest")]
#[path = "../swarm/former.rs"]
mod former;
mod guide;
#[allow(dead_code, reason = "the tests on loopback use the rest")]
#[path = "../swarm/harness.rs"]
mod harness;
mod nat;
mod partition;
mod site;
mod ttps;
