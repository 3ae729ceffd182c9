//! The command line, and what a failure turns into.

use std::io::{self, ErrorKind};
use std::process::ExitCode;

use clap::{CommandFactory, Parser, Subcommand};

use crate::commands::{
    bench, check, decode, demo, generate, lab, manual, measure, monitor, operate, replay, run,
    show, sink, top, trace,
};

pub use diagnostics::{UsageError, printable};

/// An IP switch: routes the first packets of a flow, then swaps labels.
#[derive(Debug, Parser)]
#[command(name = "cutthru", version)]
pub struct Cli {
    #[command(flatten)]
    socket: api::Socket,
    #[command(subcommand)]
    command: Command,
}

#[derive(Debug, Subcommand)]
enum Command {
    /// Run a node in the foreground
    Run(run::Args),
    /// Build a small network, watch real traffic get switched, and clean up
    Demo(demo::Args),
    /// Build a lab of network namespaces, use it, or take it down
    Lab(lab::Args),
    /// Show a running node's ports, neighbours, flows, routes or counters
    Show(show::Args),
    /// Watch a node's rates, flows and drops
    Top(top::Args),
    /// Print adjacencies and flows as they come and go
    Monitor(monitor::Args),
    /// Follow the next packets through a node
    Trace(trace::Args),
    /// Count a link's loss exactly, with synonymous flow labels
    Measure(measure::Args),
    /// Take back labels that this node handed out
    Reclaim(operate::ReclaimArgs),
    /// Validate a configuration file
    Check(check::Args),
    /// Apply the edited configuration file to the running node
    Reload,
    /// Run a capture through simulated nodes, and see how much of it is switched
    Replay(replay::Args),
    /// Describe a capture in words, with the flow behind each label
    Decode(decode::Args),
    /// Measure packets per second, beside the peers that are installed
    Bench(bench::Args),
    /// Send a bounded stream of test traffic
    Generate(generate::Args),
    /// Count test traffic as it arrives
    Sink(sink::Args),
    /// Write the man pages and shell completions
    Manual(manual::Args),
}

/// Runs the command that the process was given, and returns its exit status.
pub fn main() -> ExitCode {
    if daemon::is_crash_guard() {
        return exit_code(daemon::run_crash_guard());
    }
    let Cli { socket, command } = Cli::parse();
    let result = match command {
        Command::Run(args) => run::run_guarded(args, &socket),
        Command::Demo(args) => demo::run(args),
        Command::Lab(args) => lab::run(args),
        Command::Show(args) => show::run(args, &socket),
        Command::Top(args) => top::run(args, &socket),
        Command::Monitor(args) => monitor::run(args, &socket),
        Command::Trace(args) => trace::run(args, &socket),
        Command::Measure(args) => measure::run(args, &socket),
        Command::Reclaim(args) => operate::reclaim(args, &socket),
        Command::Check(args) => check::run(args),
        Command::Reload => operate::reload(&socket),
        Command::Replay(args) => replay::run(args),
        Command::Decode(args) => decode::run(args),
        Command::Bench(args) => bench::run(args),
        Command::Generate(args) => generate::run(args),
        Command::Sink(args) => sink::run(args),
        Command::Manual(args) => manual::write_all(args, Cli::command()),
    };
    exit_code(result)
}

fn exit_code(result: anyhow::Result<()>) -> ExitCode {
    match result {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) if is_closed_pipe(&error) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("cutthru: {}", printable(&format!("{error:#}")));
            ExitCode::from(if error.is::<UsageError>() { 2 } else { 1 })
        }
    }
}

/// A reader such as `head` has seen enough.
fn is_closed_pipe(error: &anyhow::Error) -> bool {
    error.downcast_ref::<io::Error>().is_some_and(|error| error.kind() == ErrorKind::BrokenPipe)
}
