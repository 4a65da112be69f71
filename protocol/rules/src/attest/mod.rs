//! The checks by which a TTP decides that a machine booted approved software.
//!
//! A node sends its [`Identity`], gets a [`Challenge`] from [`challenge`], and answers with
//! [`Evidence`], which [`Pending::verify`] turns into [`Admitted`] or a [`Refusal`]. Nothing here
//! needs a TPM or reads a clock, and every input is treated as hostile.

mod admission;
mod allow_list;
mod approval;
mod bank;
mod binds;
mod certificate;
mod credential;
mod event_log;
mod evidence;
mod hex_or_bytes;
mod ima;
mod ima_fault;
pub mod image;
mod key;
mod marshal;
mod profile;
mod public_area;
mod quote;
mod refusal;
mod trust;
mod typed;
mod verdict;

pub use admission::{Admitted, Challenge, Identity, Pending, challenge};
pub use allow_list::{AllowList, MAX_ALLOW_LIST};
pub use approval::{Approval, ApprovalKey, ApprovalPublic};
pub use bank::{Bank, IMA_PCR, PcrValue, Selection};
pub use binds::Binds;
pub use certificate::Certificate;
pub use credential::Credential;
pub use event_log::{MAX_EVENT_LOG, Replay};
pub use evidence::{Binding, Evidence};
pub use ima::{Inventory, MAX_IMA_LOG, MeasuredFile};
pub use ima_fault::{ImaFault, Names};
pub use key::{Curve, PublicKey};
pub use profile::{FIRMWARE_PCRS, Measurements, Profile, ProfileError};
pub use public_area::PublicArea;
pub use quote::Quote;
pub use refusal::Refusal;
pub use trust::{MAX_INTERMEDIATES, RootsError, Trust};
pub use typed::{ListError, parse_digests, parse_pcrs};
