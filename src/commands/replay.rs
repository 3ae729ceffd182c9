//! `cutthru replay`: how much of a capture a chain of nodes would switch.

use std::io::{self, Write};
use std::path::{Path, PathBuf};

use anyhow::Context;
use capture::replay::{self, Options};
use diagnostics::UsageError;
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};

/// Extensions that promise an image in another format than the plot's.
const NOT_SVG: [&str; 13] =
    ["png", "jpg", "jpeg", "gif", "webp", "avif", "bmp", "tif", "tiff", "pdf", "eps", "ps", "svgz"];

#[derive(Debug, clap::Args)]
pub struct Args {
    /// A pcap or pcapng capture, plain or compressed (gzip, zstd, xz, bzip2, lz4); - for standard input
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
    /// Draw the switched share and the labels needed for a range of thresholds, as SVG
    #[arg(long, value_name = "FILE.svg")]
    plot: Option<PathBuf>,
    /// Forward datagrams whose header checksum is wrong, as it is after anonymising
    #[arg(long)]
    ignore_checksums: bool,
    /// Print the report as JSON
    #[arg(long)]
    json: bool,
}

pub fn run(args: Args) -> anyhow::Result<()> {
    let Args { file, hops, config, output, plot, ignore_checksums, json } = args;
    if let Some(plot) = &plot {
        check_plot(plot, hops).map_err(UsageError)?;
    }
    let options = Options { file, hops, config, output, plot, ignore_checksums };
    let config = config::load(options.config.as_deref(), &[])?;
    let mut reader = capture::open(&options.file).with_context(|| cannot_read(&options.file))?;
    let bar = progress_bar(reader.file_len())?;
    let progress = move |bytes| bar.set_position(bytes);
    let (report, damage) = replay::run(&options, &config, &mut reader, progress)?;
    // pcapng names its link type only after the file's header. There is nothing to report.
    if let Some(error @ capture::Error::LinkType(_)) = damage {
        return Err(error).with_context(|| cannot_read(&options.file));
    }
    if let Some(warning) = reader.warning() {
        eprintln!("cutthru: warning: {warning}");
    }
    let text =
        if json { serde_json::to_string_pretty(&report)? + "\n" } else { report.to_string() };
    io::stdout().write_all(text.as_bytes())?;
    damage.map_or(Ok(()), Err).with_context(|| cannot_read(&options.file))
}

fn check_plot(path: &Path, hops: u8) -> Result<(), String> {
    if hops == 1 {
        return Err("a single node has no labels to plot; give --hops 2 or more".to_owned());
    }
    let extension = path.extension().unwrap_or_default();
    match NOT_SVG.iter().find(|other| extension.eq_ignore_ascii_case(other)) {
        Some(other) => Err(format!(
            "--plot writes SVG, not {}; name a .svg file, which `rsvg-convert` can convert",
            other.to_uppercase()
        )),
        None => Ok(()),
    }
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
