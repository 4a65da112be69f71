//! `init`, `whoami` and `key`.

use std::{
    io::{self, IsTerminal, Read},
    path::PathBuf,
};

use anyhow::{Context, Result, bail, ensure};
use clap::Subcommand;
use serde_json::json;
use shardkeep::Home;
use shardkeep_protocol::{cipher::Secret, limits::MAX_TEXT_FILE, network::NetworkFile, phrase};
use zeroize::Zeroizing;

use crate::cli::output;

#[derive(Subcommand)]
pub enum Command {
    /// Make a key for a network, or recover one from its phrase
    #[command(after_help = "Examples:
  shardkeep init --network network.toml
  shardkeep init --network network.toml --recover < phrase.txt
  shardkeep init --network network.toml --recover < saved/user.key")]
    Init {
        /// The network file, from the network's operator
        #[arg(long, value_name = "FILE")]
        network: PathBuf,
        /// Read the recovery phrase, or a saved key file, from stdin
        #[arg(long)]
        recover: bool,
    },
    /// Print your public id, which the operator registers and others share with
    Whoami,
    /// Show your secret
    #[command(subcommand)]
    Key(KeyCommand),
}

#[derive(Subcommand)]
pub enum KeyCommand {
    /// Print the recovery phrase
    Phrase,
}

pub fn run(command: Command, json: bool) -> Result<()> {
    let home = Home::locate()?;
    match command {
        Command::Init { network, recover } => {
            let network = NetworkFile::load(&network)?;
            let keys = home.init(
                &network,
                if recover {
                    read_phrase()?
                } else {
                    Secret::random()
                },
            )?;
            let (id, phrase) = (keys.public().to_string(), phrase::spell(&keys.seed));
            if recover {
                home.note_recovery()?;
                return output::either(
                    json,
                    &json!({ "id": id }),
                    format!("Recovered the key of\n\n  {id}"),
                );
            }
            let text = format!(
                "Your recovery phrase is\n\n  {}\n\nWrite it down. With the network file it gets everything back, \
                 and without it nobody can.\nAsk the network's operator to register your id:\n\n  {id}",
                *phrase
            );
            output::either(json, &json!({ "id": id, "phrase": *phrase }), text)
        }
        Command::Whoami => {
            let id = home.keys()?.public().to_string();
            output::either(json, &json!({ "id": id }), &id)
        }
        Command::Key(KeyCommand::Phrase) => {
            let phrase = phrase::spell(&home.keys()?.seed);
            output::either(json, &json!({ "phrase": *phrase }), &*phrase)
        }
    }
}

fn read_phrase() -> Result<Secret> {
    let mut typed = Zeroizing::new(String::new());
    if io::stdin().is_terminal() {
        output::note("Type the 24 words of your recovery phrase:");
        // It may be typed over several lines; an empty one ends it early.
        let is_short = |typed: &str| {
            matches!(
                phrase::parse_saved(typed),
                Err(phrase::BadPhrase::Length(..24))
            )
        };
        while is_short(&typed) && io::stdin().read_line(&mut typed)? > 1 {}
    } else {
        let (mut saved, mut input) = (
            Zeroizing::new(Vec::new()),
            io::stdin().take(MAX_TEXT_FILE + 1),
        );
        input
            .read_to_end(&mut saved)
            .context("cannot read the phrase")?;
        ensure!(
            input.limit() > 0,
            "the input is larger than the limit of 1 MiB; give the recovery phrase or a saved `user.key`"
        );
        typed = phrase::decode(&saved);
    }
    if let Some(kind) = phrase::kind_of_key(&typed).filter(|kind| *kind != "user") {
        bail!(
            "this is the network's {kind} key, not a user's; give the recovery phrase or a saved `user.key`"
        );
    }
    Ok(phrase::parse_saved(&typed)?)
}
