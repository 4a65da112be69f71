//! Admission and sealing, against real swtpm processes.
//!
//! A test of a refusal starts from a machine that is admitted and breaks one thing.

mod chains;
mod damage;
mod hardware;
mod identity;
mod ima;
mod image;
mod logs;
mod quotes;
mod rig;
mod sealing;
mod wiretap;
