//! End-to-end tests: the real programs, on real testnets. They are one binary, to link only once.

mod admission;
mod audit;
mod audit_liars;
mod catalogue;
mod chaos;
mod deletion;
mod demo;
mod disk;
mod durability;
mod edits;
mod files;
mod former;
mod growth;
mod harness;
mod identity;
mod interrupted;
mod plans;
mod prune;
mod repair;
mod replacement;
mod revocation;
mod sharing;
mod standby;
mod trash;
mod versions;
mod wire;
