//! The Shardkeep client. It stores files in vaults on a swarm of attested nodes. It encrypts, codes
//! and signs on this machine, so no node learns a name or a byte, and it needs no TPM.
//!
//! # Where to start
//!
//! A [`Home`] is the folder that `shardkeep init` has set up. A [`Client`] connects with it and
//! opens a [`Vault`], which has a method for all that the `shardkeep` command does to one.
//!
//! ```no_run
//! # async fn example() -> shardkeep::Result<()> {
//! use shardkeep::{Client, Home, catalogue::VaultPath, transfer::Progress};
//!
//! let client = Client::connect(Home::locate()?).await?;
//! let vault = client.open("photos").await?;
//! let path = VaultPath::parse(b"2026/beach.jpg")?;
//! vault.put_stream(&mut &b"..."[..], &path, &Progress::default()).await?;
//! vault.cat(&path, None, 0..u64::MAX, &mut std::io::stdout(), &Progress::default()).await?;
//! # Ok(())
//! # }
//! ```
//!
//! It needs Tokio's multi-threaded runtime, because it reads and writes local files in place.
//!
//! Two whole programs are in `examples/`: `store_and_fetch` and `share_versions`. To run a network
//! and not to store on it, start at [`Operator`].
//!
//! # The layers
//!
//! [`Vault`] decides nothing itself. Its methods, all in `api/`, call into layers of which each
//! uses only those above it in this table.
//!
//! | Folder | Type | Job |
//! |---|---|---|
//! | `base/`, `home/`, `connection/` | `Account` | Errors and paths; the user's key and cache; the session |
//! | `holders/` | `Holders` | Hearing from a quorum of a vault's nodes: retries, deadlines and receipts |
//! | [`log`] | `Log` | Commits, keys and rights. **A write is declared durable in `log/append.rs`.** |
//! | [`content`] | `ContentStore` | Bytes in encrypted, erasure-coded stripes |
//! | [`catalogue`] | `VaultCopy` | Paths and versions, kept in the log and in content |
//! | [`transfer`] | `Transfers` | Local files and folders |
//! | [`audit`], [`prune`], [`status`] | | Checking the holders, giving space back, and health |
//! | `grants/`, `standby/` | | A second copy with the same users, and switching to it |
//! | [`sharing`] | `Sharing` | Granting and revoking |
//! | [`recovery`], `planning.rs`, `trash.rs` | | Rolling back and salvaging; changing the code; deleting |
//!
//! `lookup.rs` finds a vault's log by its name. What runs for long is built on top of `api/`, as
//! the [`keeper`] is. The [`operator`] needs only `base/` and `connection/`.

mod api;
pub mod audit;
mod base;
pub mod catalogue;
mod connection;
pub mod content;
mod grants;
mod holders;
mod home;
pub mod keeper;
pub mod log;
mod lookup;
pub mod operator;
mod planning;
pub mod prune;
pub mod recovery;
mod released;
pub mod sharing;
mod standby;
pub mod status;
pub mod transfer;
mod trash;

#[doc(hidden)]
pub use self::released::{overview, ttps, twin, vault};
pub use self::{
    api::{Catalogue, Client, Reader, Transaction, Vault},
    base::{Error, Result},
    home::Home,
    operator::Operator,
    planning::Goal,
};
