//! `cutthru decode`: a capture in words.

use std::io::{self, BufWriter, Read, Write};
use std::path::PathBuf;
use std::time::Duration;

use anyhow::Context;
use capture::decode::{Decoder, Description};
use capture::{Direction, Packet, Reader};
use diagnostics::printable;
use serde::Serialize;
use shim_atm::Mac;

#[derive(Debug, clap::Args)]
pub struct Args {
    /// A pcap or pcapng capture, plain or compressed (gzip, zstd, xz, bzip2, lz4); - for standard input
    file: PathBuf,
    /// Show each frame's MAC addresses
    #[arg(short = 'e', long)]
    macs: bool,
    /// Print a JSON object for each frame, one a line
    #[arg(long)]
    json: bool,
    /// The channel type of SFL control messages, as configured on the port [default: 0x7FF8]
    #[arg(long, value_name = "TYPE", value_parser = channel_type)]
    sfl_channel_type: Option<u16>,
}

/// A line of `--json`. The field names are its keys, and stay.
#[derive(Serialize)]
struct Row<'a> {
    number: u64,
    /// In seconds since 1970.
    time: f64,
    elapsed: f64,
    interface: Option<&'a str>,
    direction: Option<&'static str>,
    src_mac: Option<String>,
    dst_mac: Option<String>,
    vlan: Option<u16>,
    ether_type: Option<u16>,
    #[serde(flatten)]
    description: Description,
}

pub fn run(args: Args) -> anyhow::Result<()> {
    let mut reader = capture::open(&args.file).with_context(|| args.complaint())?;
    let mut out = BufWriter::new(io::stdout().lock());
    let result = describe_all(&args, &mut reader, &mut out);
    // The frames before any damage are printed, and before the complaint about it.
    out.flush()?;
    if let Some(warning) = reader.warning() {
        eprintln!("cutthru: warning: {warning}");
    }
    result
}

fn describe_all(
    args: &Args,
    reader: &mut Reader<impl Read>,
    out: &mut impl Write,
) -> anyhow::Result<()> {
    let mut decoder = args.sfl_channel_type.map_or_else(Decoder::default, Decoder::new);
    let may_be_live = reader.file_len().is_none();
    let mut start = None;
    let mut number = 0u64;
    while let Some(record) = reader.next_record().with_context(|| args.complaint())? {
        number += 1;
        let (packet, description) = (&record.packet, decoder.describe_record(&record));
        let elapsed = seconds_between(*start.get_or_insert(packet.time), packet.time);
        if args.json {
            let row = Row::new(number, elapsed, packet, description);
            serde_json::to_writer(&mut *out, &row).map_err(io::Error::from)?;
            writeln!(out)?;
        } else {
            write!(out, "{number:>5} {elapsed:>10.6} ")?;
            write_link(out, packet, args.macs)?;
            writeln!(out, " {}", description.text.replace('\n', "\n                      "))?;
        }
        if may_be_live {
            out.flush()?;
        }
    }
    Ok(())
}

fn write_link(out: &mut impl Write, packet: &Packet<'_>, macs: bool) -> io::Result<()> {
    if let Some(interface) = packet.interface {
        write!(out, " {}", printable(interface))?;
    }
    match packet.direction {
        Some(Direction::In) => write!(out, " in ")?,
        Some(Direction::Out) => write!(out, " out")?,
        None => {}
    }
    if macs {
        let text = |mac: Option<Mac>| mac.map_or("?".to_owned(), |mac| mac.to_string());
        write!(out, " {} > {}", text(packet.source), text(packet.destination))?;
    }
    packet.vlan.map_or(Ok(()), |vlan| write!(out, " vlan {vlan}"))
}

impl<'a> Row<'a> {
    fn new(number: u64, elapsed: f64, packet: &Packet<'a>, description: Description) -> Self {
        let direction = |way| if way == Direction::In { "in" } else { "out" };
        Self {
            number,
            time: packet.time.as_secs_f64(),
            elapsed,
            interface: packet.interface,
            direction: packet.direction.map(direction),
            src_mac: packet.source.map(|mac| mac.to_string()),
            dst_mac: packet.destination.map(|mac| mac.to_string()),
            vlan: packet.vlan,
            ether_type: packet.ether_type,
            description,
        }
    }
}

impl Args {
    fn complaint(&self) -> String {
        match self.file.to_str() {
            Some("-") => "cannot read standard input".to_owned(),
            _ => format!("cannot read {}", self.file.display()),
        }
    }
}

/// Negative where the capture's clock stepped back.
fn seconds_between(start: Duration, time: Duration) -> f64 {
    time.abs_diff(start).as_secs_f64() * if time < start { -1.0 } else { 1.0 }
}

fn channel_type(text: &str) -> Result<u16, &'static str> {
    match text.to_ascii_lowercase().strip_prefix("0x") {
        Some(digits) => u16::from_str_radix(digits, 16),
        None => text.parse(),
    }
    .map_err(|_| "give a 16-bit number, such as 0x7FF8 or 96")
}
