//! End-to-end tests on hosts in network namespaces. They need root; run them with `./dev test-hosts`.

mod discovery;
mod guide;
#[allow(dead_code, reason = "the tests on loopback use the rest")]
#[path = "../swarm/harness.rs"]
mod harness;
mod site;
mod ttps;
