//! `cutthru lab` and its subcommands.

mod capture;
mod dot;
mod link;
mod link_words;
mod show;
mod up;

use std::env;
use std::ffi::OsString;
use std::io::{self, Write};

use anyhow::Result;
use lab::StandingLab;

const DEFAULT_NAME: &str = "lab";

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
    /// Build a lab, start its nodes, and leave it standing
    Up(up::Args),
    /// End everything that runs in the lab, and remove it
    Down,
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
    /// Start cutthru on a node again
    Start {
        /// The node
        node: String,
    },
}

/// The two members that name a link.
#[derive(Debug, clap::Args)]
struct Ends {
    /// A node or host; where the two share several links, add its port, as in core:eth2
    a: String,
    /// Another on the same link
    b: String,
}

impl Ends {
    fn find(&self, lab: &str) -> Result<(StandingLab, usize)> {
        let lab = StandingLab::open(lab)?;
        let link = lab.link_between(&self.a, &self.b)?;
        Ok((lab, link))
    }
}

pub fn run(args: Args) -> Result<()> {
    match args.command {
        Command::Up(options) => up::run(&args.name, &options),
        Command::Down => down(&args.name),
        Command::Exec { node, command } => exec(&args.name, &node, &command),
        Command::Show(options) => show::run(&args.name, &options),
        Command::Link(options) => link::run(&args.name, &options),
        Command::Capture(options) => capture::run(&args.name, &options),
        Command::Kill { node } => StandingLab::open(&args.name)?.kill(&node),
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
