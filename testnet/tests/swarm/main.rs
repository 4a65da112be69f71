//! End-to-end tests: the real programs, on real testnets. They are one binary, to link only once.

mod admission;
mod chaos;
mod discovery;
mod disk;
mod durability;
mod files;
mod harness;
mod identity;
mod repair;
mod replacement;
mod wire;
