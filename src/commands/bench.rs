//! `cutthru bench`: speed from host to host and of one node, beside its peers.

use std::io::{self, Write};
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use bench::traffic::Size;
use bench::{Cores, Forwarder, Part, Plan};
use diagnostics::UsageError;

/// The others take long, or need more of the machine: nftables, or perf events.
const DEFAULT_PARTS: [Part; 11] = [
    Part::Path,
    Part::Routes,
    Part::Payloads,
    Part::Framing,
    Part::Tcp,
    Part::RoundTrip,
    Part::Rates,
    Part::Latency,
    Part::Churn,
    Part::Setup,
    Part::Idle,
];

#[derive(Debug, clap::Args)]
pub struct Args {
    /// How often each figure is measured; the report gives the median
    #[arg(long, default_value_t = 5, value_parser = clap::value_parser!(u32).range(1..=1000))]
    rounds: u32,
    /// The length of one measurement
    #[arg(long, value_name = "SECONDS", default_value = "0.12", value_parser = parse_seconds)]
    seconds: Duration,
    /// Packet sizes
    #[arg(long, value_delimiter = ',', default_value = "64,imix,1500")]
    sizes: Vec<Size>,
    /// Numbers of flows, for the first size
    #[arg(long, value_delimiter = ',', default_value = "1,1000,100000", value_parser = clap::value_parser!(u32).range(1..=250_000))]
    flows: Vec<u32>,
    /// Numbers of nodes between the hosts
    #[arg(long, value_delimiter = ',', default_value = "1,3", value_parser = clap::value_parser!(u8).range(1..=8))]
    nodes: Vec<u8>,
    /// Only these forwarders [default: all that are installed]
    #[arg(long, value_delimiter = ',')]
    only: Vec<Forwarder>,
    /// The parts to run [default: all but memory, firewall and user-time]
    #[arg(long, value_delimiter = ',')]
    parts: Vec<Part>,
    /// With 2, `path` runs on two cores with a queue for each, beside one, and is the default part
    #[arg(long, default_value_t = 1, value_parser = clap::value_parser!(u8).range(1..=2))]
    cores: u8,
    /// The core that forwards [default: the last]
    #[arg(long)]
    cpu: Option<usize>,
    /// Print one JSON document
    #[arg(long)]
    json: bool,
    /// Also save the JSON document
    #[arg(long, value_name = "FILE")]
    output: Option<PathBuf>,
    /// Draw the rates of `path`, or else of `rates`, as an SVG chart
    #[arg(long, value_name = "FILE")]
    plot: Option<PathBuf>,
}

pub fn run(args: Args) -> Result<()> {
    let Args { rounds, seconds, sizes, flows, nodes, only, parts, .. } = args;
    let parts = choose_parts(parts, args.cores)?;
    ensure!(
        args.plot.is_none() || parts.contains(&Part::Path) || parts.contains(&Part::Rates),
        UsageError("--plot draws `path` on one core, or `rates`; add one to --parts".into())
    );
    let cores = Cores::choose(args.cpu)?;
    // A file that cannot be written is refused before minutes of measuring.
    for path in [&args.output, &args.plot].into_iter().flatten() {
        let probe = std::fs::File::options().create(true).append(true).open(path);
        probe.with_context(|| format!("cannot write {}", path.display()))?;
    }
    let report =
        bench::run(&Plan { rounds, seconds, sizes, flows, nodes, only, parts }, cores, progress)?;
    let json = serde_json::to_string_pretty(&report)? + "\n";
    args.output.map(|path| std::fs::write(path, &json)).transpose()?;
    if let Some(path) = args.plot {
        std::fs::write(path, bench::draw(&report)?)?;
    }
    Ok(write!(io::stdout(), "{}", if args.json { json } else { report.to_string() })?)
}

fn choose_parts(named: Vec<Part>, cores: u8) -> Result<Vec<Part>> {
    Ok(match (cores, named.is_empty()) {
        (1, true) => DEFAULT_PARTS.into(),
        (1, false) => named,
        (_, true) => vec![Part::TwoCores],
        (_, false) => {
            let advice = "only `path` runs on two cores; add it to --parts, or leave out --cores";
            ensure!(named.contains(&Part::Path), UsageError(advice.into()));
            let on_two = |part| if part == Part::Path { Part::TwoCores } else { part };
            named.into_iter().map(on_two).collect()
        }
    })
}

fn progress(what: std::fmt::Arguments<'_>) {
    let _ = writeln!(io::stderr(), "{what}");
}

pub(super) fn parse_seconds(text: &str) -> Result<Duration, &'static str> {
    let seconds = text.parse().ok().filter(|seconds| (0.01..=3600.0).contains(seconds));
    seconds.map(Duration::from_secs_f64).ok_or("write a number of seconds from 0.01 to 3600")
}
