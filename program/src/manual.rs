//! Shell completions and man pages, made from the same definitions as `--help`.

use std::{
    fs,
    io::{self, Write},
    path::PathBuf,
};

use anyhow::{Context, Result};
use clap::{CommandFactory, Subcommand};
use clap_complete::Shell;

#[derive(Subcommand)]
pub enum Command {
    /// Print the completion script for a shell
    Completions { shell: Shell },
    /// Write the man pages, one for each command, into a folder
    Man {
        #[arg(value_name = "DIR")]
        folder: PathBuf,
    },
}

pub fn run<Cli: CommandFactory>(command: Command) -> Result<()> {
    let mut cli = Cli::command();
    match command {
        Command::Completions { shell } => {
            // The generator panics if it cannot write.
            let (name, mut script) = (cli.get_name().to_owned(), Vec::new());
            clap_complete::generate(shell, &mut cli, name, &mut script);
            Ok(io::stdout().write_all(&script)?)
        }
        Command::Man { folder } => fs::create_dir_all(&folder)
            .and_then(|()| clap_mangen::generate_to(cli, &folder))
            .with_context(|| format!("cannot write the man pages to {folder:?}")),
    }
}
