//! The command line, and what a failure turns into.

use std::io::{self, ErrorKind};
use std::process::ExitCode;

use clap::{Parser, Subcommand};

use crate::{config, decode, demo, lab, replay};

/// An IP switch: routes the first packets of a flow, then swaps labels.
#[derive(Debug, Parser)]
#[command(name = "cutthru", version)]
pub struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Debug, Subcommand)]
enum Command {
    /// Build a small network, watch real traffic get switched, and clean up
    Demo(demo::Args),
    /// Build a lab of network namespaces, use it, or take it down
    Lab(lab::Args),
    /// Validate a configuration file
    Check(config::Args),
    /// Run a capture through simulated nodes, and see how much of it is switched
    Replay(replay::Args),
    /// Describe a capture in words, with the flow behind each label
    Decode(decode::Args),
}

/// Wrong usage or configuration, which exits with status 2.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct UsageError(pub String);

pub fn main() -> ExitCode {
    let result = match Cli::parse().command {
        Command::Demo(args) => demo::run(args),
        Command::Lab(args) => lab::run(args),
        Command::Check(args) => config::run(args),
        Command::Replay(args) => replay::run(args),
        Command::Decode(args) => decode::run(args),
    };
    match result {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) if is_closed_pipe(&error) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("cutthru: {}", printable(&format!("{error:#}")));
            ExitCode::from(if error.is::<UsageError>() { 2 } else { 1 })
        }
    }
}

/// Escapes control characters, so that foreign text can neither break a line nor drive a terminal.
pub fn printable(text: &str) -> String {
    let escape =
        |c: char| if c.is_control() { c.escape_default().collect() } else { c.to_string() };
    text.chars().map(escape).collect()
}

/// A reader such as `head` has seen enough.
fn is_closed_pipe(error: &anyhow::Error) -> bool {
    error.downcast_ref::<io::Error>().is_some_and(|error| error.kind() == ErrorKind::BrokenPipe)
}
