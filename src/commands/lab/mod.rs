//! `cutthru lab` and its subcommands.

mod capture;
mod dot;
mod link;
mod link_words;
mod list;
mod options;
mod run;
mod show;
mod up;

use std::env;
use std::ffi::OsString;
use std::io::{self, Write};

use anyhow::Result;
use lab::{DEFAULT_NAME, StandingLab};

#[derive(Debug, clap::Args)]
pub struct Args {
    /// The lab's name, with which its namespaces' names begin
    #[arg(long, global = true, default_value = DEFAULT_NAME, value_parser = lab::check_name)]
    name: String,
    #[command(subcommand)]
    command: Command,
}

#[derive(Debug, clap::Subcommand)]
enum Command {
    /// Run the experiment in a lab file, and write its figures and plots
    Run(run::Args),
    /// Build a lab, start its nodes, and leave it standing
    Up(up::Args),
    /// End everything that runs in the lab, and remove it
    Down,
    /// List the labs that are up
    List(list::Args),
    /// Run a command on one of the lab's nodes or hosts
    Exec {
        /// The node or host
        node: String,
        /// The command and its arguments; `cutthru` is this program
        #[arg(required = true, trailing_var_arg = true, allow_hyphen_values = true)]
        command: Vec<OsString>,
    },
    /// Show the links, and each flow from end to end
    Show(show::Args),
    /// Show a link, cut it, or give it loss, delay or a rate
    Link(link::Args),
    /// Print a link's frames, or write them to a file
    Capture(capture::Args),
    /// Kill the cutthru on a node, as a crash would; Linux routes on
    Kill {
        /// The node
        node: String,
    },
    /// Stop the cutthru on a node in good order; Linux routes on
    Stop {
        /// The node
        node: String,
    },
    /// Stop the cutthru on a node, and start it with its configuration file as it is now
    Restart {
        /// The node
        node: String,
    },
    /// Start cutthru on a node again
    Start {
        /// The node
        node: String,
    },
}

pub fn run(args: Args) -> Result<()> {
    match args.command {
        Command::Run(options) => run::run(&args.name, &options),
        Command::List(options) => list::run(&options),
        Command::Up(options) => up::run(&args.name, &options),
        Command::Down => down(&args.name),
        Command::Exec { node, command } => exec(&args.name, &node, &command),
        Command::Show(options) => show::run(&args.name, &options),
        Command::Link(options) => link::run(&args.name, &options),
        Command::Capture(options) => capture::run(&args.name, &options),
        Command::Kill { node } => StandingLab::open(&args.name)?.kill(&node),
        Command::Stop { node } => StandingLab::open(&args.name)?.stop(&node),
        Command::Restart { node } => {
            StandingLab::open(&args.name)?.restart(&node, &env::current_exe()?)
        }
        Command::Start { node } => {
            StandingLab::open(&args.name)?.start(&node, &env::current_exe()?)
        }
    }
}

fn down(name: &str) -> Result<()> {
    let outcome = if lab::take_down(name)? { "The lab is down." } else { "No such lab is up." };
    Ok(writeln!(io::stdout(), "{outcome}")?)
}

fn exec(name: &str, node: &str, command: &[OsString]) -> Result<()> {
    // In a checkout, cutthru is not on the PATH.
    let program = match &command[0] {
        program if program == "cutthru" => env::current_exe()?.into(),
        program => program.clone(),
    };
    match lab::exec(name, node, &program, &command[1..])? {}
}
