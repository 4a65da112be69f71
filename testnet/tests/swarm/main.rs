//! End-to-end tests: the real programs, on real testnets. They are one binary, to link only once.

mod files;
mod harness;
