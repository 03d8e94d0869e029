//! The `ota` workstation command.

mod binary;
mod check;
mod input_file;
mod inspect;
mod install;
mod map_text;
mod output;
mod output_file;
pub(crate) mod pack;
mod progress;
mod reading;
mod refit;
pub(crate) mod signing;
pub(crate) mod zip_writer;

use std::process::ExitCode;

use clap::{CommandFactory, Parser, Subcommand};

const EXAMPLES: &str = "\
Examples:
  ota check update.zip                          Find what would fail on the device
  ota install update.zip --device dev --create  Try it on a new virtual device
  ota refit old.zip -o new.zip --arch armv7     Put this updater into a package

Exit status: 0 success, 1 failure, 2 wrong usage.";

/// Check, try, build and sign Android recovery packages
#[derive(Parser)]
#[command(name = "ota", version, after_help = EXAMPLES, arg_required_else_help = true)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    Check(check::Args),
    Inspect(inspect::Args),
    Install(install::Args),
    Files(install::files::Args),
    Pack(Box<pack::Args>),
    Refit(refit::Args),
    Sign(signing::sign::Args),
    Verify(signing::verify::Args),
    Keygen(signing::keygen::Args),
    Keys(signing::keys::Args),
    /// Print a completion script for a shell
    #[command(after_help = "Example:\n  source <(ota completions bash)")]
    Completions {
        /// The shell to complete in
        shell: clap_complete::Shell,
    },
}

/// Runs the command that the process's arguments name.
pub fn main() -> ExitCode {
    run(Cli::parse().command).unwrap_or_else(|error| {
        output::note(format_args!("error: {error:#}"));
        ExitCode::FAILURE
    })
}

fn run(command: Command) -> anyhow::Result<ExitCode> {
    match command {
        Command::Check(args) => check::run(args),
        Command::Inspect(args) => inspect::run(args),
        Command::Install(args) => install::run(args),
        Command::Files(args) => install::files::run(args),
        Command::Pack(args) => pack::run(*args),
        Command::Refit(args) => refit::run(args),
        Command::Sign(args) => signing::sign::run(args),
        Command::Verify(args) => signing::verify::run(args),
        Command::Keygen(args) => signing::keygen::run(args),
        Command::Keys(args) => signing::keys::run(args),
        Command::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Cli::command(), "ota", &mut script);
            output::bytes(&script)?;
            Ok(ExitCode::SUCCESS)
        }
    }
}
