//! The appliance image on real firmware and a real kernel: qemu, OVMF and swtpm, in network
//! namespaces. They need root; run them with `./dev test-image`.

mod disk;
mod firmware;
#[allow(dead_code, reason = "the tests on loopback use the rest")]
#[path = "../swarm/harness.rs"]
mod harness;
mod images;
mod lab;
#[path = "../hosts/guide/reader.rs"]
mod reader;
mod services;
mod vm;

mod durability;
mod guide;
mod ima;
mod profiles;
mod setup;
mod tampering;
mod upgrades;
