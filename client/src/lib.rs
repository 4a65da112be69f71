//! The Shardkeep client. It encrypts, codes and signs on this machine, and needs no TPM.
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

pub mod audit;
pub mod catalogue;
mod causes;
mod client;
pub mod content;
mod error;
mod home;
mod operator;
pub mod overview;
mod planning;
pub mod sharing;
pub mod transfer;
pub mod ttps;
pub mod twin;
pub mod vault;

pub use self::{
    client::Client,
    error::{Error, Result},
    home::Home,
    operator::Operator,
    planning::Goal,
    vault::Vault,
};
