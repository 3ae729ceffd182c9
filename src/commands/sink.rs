//! `cutthru sink`: counts test traffic as it arrives.

use std::io::{self, Write};
use std::time::Duration;

#[derive(Debug, clap::Args)]
pub struct Args {
    /// The interface to count on
    port: String,
    /// How long to count, unless Ctrl-C comes first
    #[arg(long, default_value = "10", value_parser = super::bench::parse_seconds)]
    seconds: Duration,
    /// Print one JSON document
    #[arg(long)]
    json: bool,
}

pub fn run(Args { port, seconds, json }: Args) -> anyhow::Result<()> {
    let received =
        bench::sink::run(&port, seconds, |mode| writeln!(io::stderr(), "counting, in {mode} XDP"))?;
    let (packets, bytes) = (received.packets, received.bytes);
    Ok(match json {
        true => {
            writeln!(io::stdout(), "{}", serde_json::json!({ "packets": packets, "bytes": bytes }))
        }
        false => writeln!(io::stdout(), "received {packets} packets, {bytes} bytes"),
    }?)
}
