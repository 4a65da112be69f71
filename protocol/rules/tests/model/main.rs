//! A model check of writing, reading and repair.
//!
//! The model supplies only the plumbing: who stores what, and the order in which messages arrive.
//! Every decision is made by the functions in `quorum`, `holder` and `assign` that the daemon and
//! the client call. Run it with `--nocapture` to see the numbers of states.

mod clients;
mod model_checks;
mod properties;
mod swarm;
mod world;
