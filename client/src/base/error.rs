//! What can go wrong for a client, in words that say what to do about it.

use shardkeep_protocol::{
    file::FileError,
    net::{CallError, Faults, Shortfall, Unreachable},
    plan::Impossible,
    quota::Allowance,
    stripe::CodingError,
    text,
};

use super::path::VaultPath;

pub type Result<T> = std::result::Result<T, Error>;

#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    #[error(transparent)]
    File(#[from] FileError),
    #[error("cannot read the input: {0}")]
    Input(std::io::Error),
    #[error("cannot write the output: {0}")]
    Output(std::io::Error),
    #[error("cannot start the network: {0}")]
    Network(std::io::Error),
    #[error(transparent)]
    Unreachable(#[from] Unreachable),
    #[error("the TTP {}: {cause}", if matches!(.cause, CallError::Denied(_)) { "refused" } else { "cannot be reached" })]
    Ttp { cause: CallError },
    /// The request makes no sense as it stands.
    #[error("{0}")]
    Invalid(String),
    #[error("you have no vault named `{}`; `shardkeep vault list` shows yours", text::line(.0))]
    NoVault(String),
    #[error("{0}: no such file or folder")]
    NotFound(VaultPath),
    #[error("you have no right to {0} this vault")]
    NoAccess(&'static str),
    #[error(
        "the vault is switching to a new copy; try again, and if this lasts, its owner should run `shardkeep keeper --once`"
    )]
    Sealed,
    #[error("the nodes want a key that a revocation is bringing in; try again")]
    StaleKey,
    #[error(
        "the nodes refuse the user now, but the switch to a new copy is unfinished; run the command again: {0}"
    )]
    Unfinished(Box<Error>),
    #[error(transparent)]
    Shortfall(#[from] Shortfall),
    #[error("the vault is read-only: {why} ({faults}); {}", if *.sent { "the change may still take effect" } else { "this change was not made" })]
    ReadOnly {
        why: String,
        faults: Faults,
        sent: bool,
    },
    #[error(
        "the change needs data that the nodes no longer hold, as happens when a prune has erased it meanwhile; run the command again"
    )]
    Erased,
    #[error("the change was made, but could not be checked against a racing prune: {0}")]
    Unconfirmed(Box<Error>),
    #[error(
        "the vault has no room left for this ({faults}), and cannot grow: {growth}. A full vault is read-only, and nothing that was stored is lost. Free what failed uploads took with `shardkeep prune VAULT --abandoned-after 0s`, remove files and prune, or add nodes"
    )]
    Full { faults: Faults, growth: String },
    #[error(
        "{0}, which leaves no room for this; nothing that was stored is lost. Free what failed uploads took with `shardkeep prune VAULT --abandoned-after 0s`, remove files and prune (the room returns after the trash period), or ask the operator for more"
    )]
    Quota(Allowance),
    #[error(transparent)]
    Plan(#[from] Impossible),
    #[error("the vault holds {0}")]
    Corrupt(String),
    #[error(transparent)]
    Coding(#[from] CodingError),
    #[error("a task stopped early: {0}")]
    Task(#[from] tokio::task::JoinError),
}

impl Error {
    pub(crate) fn invalid(why: impl ToString) -> Self {
        Self::Invalid(why.to_string())
    }

    pub(crate) fn corrupt(what: impl ToString) -> Self {
        Self::Corrupt(what.to_string())
    }

    /// Whether it concerns some stored bytes, and others may well be readable.
    pub(crate) fn is_loss(&self) -> bool {
        matches!(self, Self::Shortfall(_) | Self::Corrupt(_))
    }

    pub(crate) fn ttp(cause: CallError) -> Self {
        Self::Ttp { cause }
    }
}
