//! The `shardkeep` command.

mod cli;

use std::process::ExitCode;

use clap::Parser;

#[global_allocator]
static ALLOCATOR: shardkeep_program::Allocator = shardkeep_program::Allocator;

fn main() -> ExitCode {
    let command = cli::Cli::parse();
    let Err(error) = cli::run(command) else {
        return ExitCode::SUCCESS;
    };
    if cli::output::is_closed_pipe(&error) {
        return ExitCode::from(141);
    }
    eprintln!("shardkeep: {error:#}");
    ExitCode::FAILURE
}
