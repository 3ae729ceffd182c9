//! `cutthru reclaim` and `cutthru reload`.

use std::io::{self, Write};

use api::{Request, Socket};
use diagnostics::printable;

#[derive(Debug, clap::Args)]
pub struct ReclaimArgs {
    /// Only this port's labels
    #[arg(long)]
    port: Option<String>,
    /// Only this label
    #[arg(long, value_name = "VPI/VCI", value_parser = api::parse_label)]
    label: Option<u32>,
}

pub fn reclaim(ReclaimArgs { port, label }: ReclaimArgs, socket: &Socket) -> anyhow::Result<()> {
    let count: usize = socket.ask_one(&Request::Reclaim { port, label })?;
    Ok(writeln!(io::stdout(), "reclaimed {count} label{}", if count == 1 { "" } else { "s" })?)
}

pub fn reload(socket: &Socket) -> anyhow::Result<()> {
    for warning in socket.ask::<String>(&Request::Reload)? {
        writeln!(io::stderr(), "cutthru: {}", printable(&warning?))?;
    }
    Ok(writeln!(io::stdout(), "reloaded")?)
}
