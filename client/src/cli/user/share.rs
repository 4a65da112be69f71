//! `share`, `shares`, `revoke` and `contact`.

use std::str::FromStr;

use anyhow::{Result, ensure};
use clap::{ArgGroup, Subcommand};
use serde_json::json;
use shardkeep::{
    Home,
    sharing::{Contacts, Revocation, Share},
};
use shardkeep_protocol::{
    id,
    log::Right,
    text,
    user::{BadPublicId, PublicId},
};

use super::{location::Location, with_vault};
use crate::cli::output;

#[derive(Subcommand)]
pub enum Command {
    /// Give another user a right on a vault, or let them read one file
    #[command(
        group = ArgGroup::new("right").required(true),
        after_help = "The right takes the place of the one that they had. A file is shared as it is now.

Examples:
  shardkeep share photos bob --write
  shardkeep share docs:report.pdf sk1... --read"
    )]
    Share {
        #[arg(value_name = "VAULT[:PATH]")]
        location: Location,
        /// Their id, as their `shardkeep whoami` prints it, or a contact's name
        user: Who,
        /// Let them read
        #[arg(long, group = "right")]
        read: bool,
        /// Let them read and write
        #[arg(long, group = "right")]
        write: bool,
        /// Let them check that the data is whole, and nothing else
        #[arg(long, group = "right")]
        audit: bool,
    },
    /// List who has which right on a vault
    #[command(after_help = "Example:\n  shardkeep shares photos")]
    Shares {
        #[arg(value_name = "VAULT")]
        location: Location,
    },
    /// End all of a user's rights on a vault
    #[command(
        after_help = "A vault with a standby always switches to it, after an audit. If the command is cut short, run it again.
Nothing takes back what the user has downloaded.

Examples:
  shardkeep revoke photos bob
  shardkeep revoke photos bob --reencrypt"
    )]
    Revoke {
        #[arg(value_name = "VAULT")]
        location: Location,
        /// Their id, or a contact's name
        user: Who,
        /// Also copy the vault under fresh keys, and erase the old copy
        #[arg(long)]
        reencrypt: bool,
    },
    /// Give users' ids short names, on this machine
    #[command(subcommand)]
    Contact(ContactCommand),
}

#[derive(Subcommand)]
pub enum ContactCommand {
    /// Name an id
    #[command(after_help = "Example:\n  shardkeep contact add bob sk1...")]
    Add { name: String, id: PublicId },
    /// List the names
    List,
    /// Forget a name; what is shared with its user stays shared
    Remove { name: String },
}

#[derive(Clone)]
pub enum Who {
    Id(PublicId),
    Contact(String),
}

impl FromStr for Who {
    type Err = BadPublicId;

    fn from_str(typed: &str) -> Result<Self, BadPublicId> {
        match typed.len() > Contacts::MAX_NAME {
            true => typed.parse().map(Self::Id),
            false => Ok(Self::Contact(typed.to_owned())),
        }
    }
}

impl Who {
    pub(super) fn id(&self) -> Result<PublicId> {
        match self {
            Self::Id(id) => Ok(*id),
            Self::Contact(name) => Ok(contacts()?.id_of(name)?),
        }
    }
}

pub fn contacts() -> Result<Contacts> {
    Ok(Contacts::load(&Home::locate()?)?)
}

pub async fn run(command: Command, json: bool) -> Result<()> {
    match command {
        Command::Share {
            location,
            user,
            read,
            write,
            ..
        } => {
            let right = match (write, read) {
                (true, _) => Right::Write,
                (_, true) => Right::Read,
                _ => Right::Audit,
            };
            share(&location, user.id()?, right, json).await
        }
        Command::Shares { location } => {
            let shares = with_vault(location.whole()?, async |vault| Ok(vault.shares().await?));
            list_shares(&shares.await?, json)
        }
        Command::Revoke {
            location,
            user,
            reencrypt,
        } => {
            let user = user.id()?.user;
            let revoke = with_vault(location.whole()?, async |vault| {
                let revocation = vault.revoke(user, reencrypt).await?;
                // The report names the nodes that matter.
                vault.take_skipped();
                Ok(revocation)
            });
            let revocation = revoke.await?;
            output::either(json, &revocation, report(&revocation))
        }
        Command::Contact(ContactCommand::Add { name, id }) => Ok(contacts()?.add(&name, id)?),
        Command::Contact(ContactCommand::Remove { name }) => Ok(contacts()?.remove(&name)?),
        Command::Contact(ContactCommand::List) => list_contacts(&contacts()?, json),
    }
}

async fn share(location: &Location, user: PublicId, right: Right, json: bool) -> Result<()> {
    let Location { vault, path, .. } = location;
    ensure!(
        path.is_root() || right == Right::Read,
        "a single file can be shared only with --read"
    );
    let share = with_vault(vault, async |vault| match path.is_root() {
        true => Ok(vault.share(user, right).await.map(|()| None)?),
        false => Ok(Some(vault.share_file(user, path).await?)),
    });
    let version = share.await?;
    if json {
        return output::json(
            &json!({ "user": user.to_string(), "right": right, "version": version }),
        );
    }
    if let Some(version) = version {
        output::note(format!(
            "shared version {version} of {path}; share it again to pass on a later one"
        ));
    }
    Ok(())
}

fn list_shares(shares: &[Share], json: bool) -> Result<()> {
    let contacts = contacts()?;
    let name = |share: &Share| contacts.name_of(share.user.user);
    if json {
        let describe = |share: &Share| {
            let (path, version) = share.file.as_ref().map(|(p, v)| (p.to_string(), v)).unzip();
            json!({ "user": share.user.to_string(), "name": name(share), "right": share.right, "path": path, "version": version })
        };
        return output::json(&json!({ "shares": shares.iter().map(describe).collect::<Vec<_>>() }));
    }
    let row = |share: &Share| {
        let file = share.file.as_ref();
        [
            format!("{:?}", share.right).to_lowercase(),
            file.map_or("the vault".into(), |(path, id)| format!("{path} at {id}")),
            name(share).map_or(share.user.to_string(), text::line),
        ]
    };
    output::table(["RIGHT", "ON", "USER"], shares.iter().map(row))
}

fn list_contacts(contacts: &Contacts, json: bool) -> Result<()> {
    let all = contacts.all().iter();
    if json {
        let all = all.map(|(name, id)| json!({ "name": name, "id": id.to_string() }));
        return output::json(&json!({ "contacts": all.collect::<Vec<_>>() }));
    }
    output::table(
        ["NAME", "ID"],
        all.map(|(name, id)| [text::line(name), id.to_string()]),
    )
}

fn report(revocation: &Revocation) -> String {
    let mut lines = vec![match revocation.had_access {
        true => "revoked: no node serves that user now".to_owned(),
        false => "that user had no right on this vault; no node serves them".to_owned(),
    }];
    lines.push(match revocation.fresh_keys {
        true => "they hold no key to the vault as it is stored now".into(),
        false => "new writes use a new key; what was there keeps its keys until you revoke with --reencrypt".into(),
    });
    if !revocation.unconfirmed.is_empty() {
        lines.push(format!(
            "pending: {} did not answer; their lease has run out, and they catch up when they return",
            id::list(&revocation.unconfirmed)
        ));
    }
    lines.extend(revocation.old_copies.iter().map(|old| {
        format!("pending: the old copy {old:?} is erased once its readers have finished; `shardkeep vault status` lists it until then")
    }));
    if revocation.standby_pending {
        lines.push("pending: `shardkeep keeper` builds the next standby".into());
    }
    lines.join("\n")
}
