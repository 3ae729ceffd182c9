//! `cutthru check`: validates a configuration file.

use std::io::{self, Write};
use std::path::PathBuf;

use diagnostics::printable;

#[derive(Debug, clap::Args)]
pub struct Args {
    /// The configuration file
    #[arg(short, long, value_name = "FILE")]
    config: PathBuf,
    /// Further ports, as they would be given to `run`
    #[arg(value_name = "PORT")]
    ports: Vec<String>,
}

pub fn run(args: Args) -> anyhow::Result<()> {
    let config = config::load(Some(&args.config), &args.ports)?;
    for warning in config::warnings(&config) {
        eprintln!("cutthru: warning: {}", printable(&warning));
    }
    let names: Vec<_> = config.ports.iter().map(|port| port.name.as_str()).collect();
    let ports = if names.is_empty() { "none".to_owned() } else { names.join(", ") };
    let verdict = format!("{} is valid; ports: {ports}", args.config.display());
    Ok(writeln!(io::stdout(), "{}", printable(&verdict))?)
}
