//! `cutthru replay`: how much of a capture a chain of nodes would switch.

use std::io::{self, Write};
use std::path::{Path, PathBuf};

use anyhow::Context;
use capture::replay::{self, Options};
use diagnostics::UsageError;
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};

#[derive(Debug, clap::Args)]
pub struct Args {
    /// A pcap or pcapng capture, plain or gzipped; - for standard input
    file: PathBuf,
    /// The number of nodes in the chain
    #[arg(long, value_name = "N", default_value_t = 3)]
    #[arg(value_parser = clap::value_parser!(u8).range(1..=64))]
    hops: u8,
    /// A node's configuration file, for its policy, limits and multicast groups
    #[arg(short, long, value_name = "FILE")]
    config: Option<PathBuf>,
    /// Write what leaves the last node, as an Ethernet pcap
    #[arg(short, long, value_name = "FILE")]
    output: Option<PathBuf>,
    /// Draw the switched share against the labels needed, for a range of thresholds
    #[arg(long, value_name = "FILE.svg")]
    plot: Option<PathBuf>,
    /// Print the report as JSON
    #[arg(long)]
    json: bool,
}

pub fn run(Args { file, hops, config, output, plot, json }: Args) -> anyhow::Result<()> {
    if plot.is_some() && hops == 1 {
        let problem = "a single node has no labels to plot; give --hops 2 or more";
        return Err(UsageError(problem.to_owned()).into());
    }
    let options = Options { file, hops, config, output, plot };
    let config = config::load(options.config.as_deref(), &[])?;
    let mut reader = capture::open(&options.file).with_context(|| cannot_read(&options.file))?;
    let bar = progress_bar(reader.file_len())?;
    let progress = move |bytes| bar.set_position(bytes);
    let (report, damage) = replay::run(&options, &config, &mut reader, progress)?;
    if let Some(warning) = reader.warning() {
        eprintln!("cutthru: warning: {warning}");
    }
    let text =
        if json { serde_json::to_string_pretty(&report)? + "\n" } else { report.to_string() };
    io::stdout().write_all(text.as_bytes())?;
    damage.map_or(Ok(()), Err).with_context(|| cannot_read(&options.file))
}

/// On standard error, and only if that is a terminal.
fn progress_bar(file_len: Option<u64>) -> anyhow::Result<ProgressBar> {
    let (bar, template) = match file_len {
        Some(len) => (ProgressBar::new(len), "{wide_bar} {bytes} of {total_bytes}, {eta} left"),
        None => (ProgressBar::no_length(), "{bytes} read in {elapsed}"),
    };
    let style = ProgressStyle::with_template(template)?;
    Ok(bar.with_style(style).with_finish(ProgressFinish::AndClear))
}

fn cannot_read(path: &Path) -> String {
    match path.to_str() {
        Some("-") => "cannot read standard input".to_owned(),
        _ => format!("cannot read {}", path.display()),
    }
}
