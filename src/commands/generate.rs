//! `cutthru generate`: sends a bounded stream of test traffic.

use std::io::{self, Write};
use std::net::Ipv4Addr;
use std::time::Duration;

use bench::generate::{self, Plan};
use bench::traffic::{MAX_FLOWS, Size};
use shim_atm::Mac;

#[derive(Debug, clap::Args)]
pub struct Args {
    /// The interface to send on
    port: String,
    /// The MAC address of the next hop
    #[arg(long, value_name = "MAC", value_parser = parse_mac)]
    via: Mac,
    /// The source address
    #[arg(long, value_name = "ADDRESS")]
    from: Ipv4Addr,
    /// The destination address
    #[arg(long, value_name = "ADDRESS")]
    to: Ipv4Addr,
    /// Packets a second
    #[arg(long, default_value_t = 10_000, value_parser = clap::value_parser!(u64).range(1..=1_000_000_000))]
    rate: u64,
    /// How long to send
    #[arg(long, default_value = "5", value_parser = super::bench::parse_seconds)]
    seconds: Duration,
    /// The packet size
    #[arg(long, default_value = "64")]
    size: Size,
    /// How many flows take turns
    #[arg(long, default_value_t = 1000, value_parser = clap::value_parser!(u32).range(1..=i64::from(MAX_FLOWS)))]
    flows: u32,
    /// Print one JSON document
    #[arg(long)]
    json: bool,
}

pub fn run(args: Args) -> anyhow::Result<()> {
    let Args { port, via, from, to, rate, seconds, size, flows, .. } = args;
    let plan = Plan { port, via, from, to, rate, seconds, size, flows };
    let (packets, rate, zero_copy) = generate::run(&plan)?;
    let mode = if zero_copy { "zero-copy" } else { "copy mode" };
    Ok(match args.json {
        true => writeln!(
            io::stdout(),
            "{}",
            serde_json::json!({ "packets": packets, "rate": rate.round(), "zero_copy": zero_copy })
        ),
        false => writeln!(io::stdout(), "sent {packets} packets, {rate:.0} a second, in {mode}"),
    }?)
}

fn parse_mac(text: &str) -> Result<Mac, &'static str> {
    let octets: Option<Vec<u8>> =
        text.split(':').map(|octet| u8::from_str_radix(octet, 16).ok()).collect();
    octets
        .and_then(|octets| octets.try_into().ok())
        .map(Mac)
        .ok_or("write a MAC address, such as 02:00:00:00:00:01")
}
