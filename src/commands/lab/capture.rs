//! `cutthru lab capture`: a link's frames in words, or as pcapng.

use std::fs::File;
use std::io::{self, BufWriter, IsTerminal, Write};
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result};
use capture::decode::Decoder;
use capture::{Direction, Packet, PcapngWriter};
use diagnostics::UsageError;
use lab::{Binding, TappedFrame};
use shim_atm::{Framing, Mac, ethernet};

use super::options::Ends;

#[derive(Debug, clap::Args)]
pub(super) struct Args {
    #[command(flatten)]
    ends: Ends,
    /// Write pcapng; - is standard output, for `wireshark -k -i -`
    #[arg(short, long, value_name = "FILE")]
    write: Option<PathBuf>,
    /// End after this many frames [default: at Ctrl-C]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u64).range(1..))]
    count: Option<u64>,
}

enum Output {
    /// With the time of the first frame.
    Words(Option<Duration>),
    Pcapng(PcapngWriter<BufWriter<Box<dyn Write>>>),
}

pub(super) fn run(name: &str, args: &Args) -> Result<()> {
    let (mut lab, link) = args.ends.find(name)?;
    let mut output = args.write.as_deref().map_or(Ok(Output::Words(None)), Output::pcapng)?;
    let mut tap = lab.tap(link)?;
    let mut decoder = lab.sfl_channel_type(link).map_or_else(Decoder::default, Decoder::new);
    for Binding { upstream, downstream, label, flow } in lab.bindings(link)? {
        decoder.assume(upstream, downstream, label, flow);
    }
    eprintln!("cutthru: capturing between {} and {}", args.ends.a, args.ends.b);
    let mut number = 0;
    while args.count != Some(number) && lab::check_interrupt().is_ok() {
        if let Some(frame) = tap.receive()? {
            number += 1;
            output.write(number, &frame, &mut decoder)?;
        } else if !tap.is_connected() {
            break;
        }
    }
    if let missed @ 1.. = tap.missed() {
        let link = lab::lab_command(name, &format!("link {} {}", args.ends.a, args.ends.b));
        eprintln!(
            "cutthru: warning: {missed} frames came too fast to capture; try `cutthru {link} --rate MBIT`"
        );
    }
    Ok(())
}

impl Output {
    fn pcapng(path: &Path) -> Result<Self> {
        let out: Box<dyn Write> = if path != Path::new("-") {
            Box::new(
                File::create(path).with_context(|| format!("cannot write {}", path.display()))?,
            )
        } else if io::stdout().is_terminal() {
            let remedy = "pipe it into `wireshark -k -i -`, or name a file";
            return Err(UsageError(format!("pcapng is not for a terminal; {remedy}")).into());
        } else {
            Box::new(io::stdout())
        };
        let mut writer = PcapngWriter::new(BufWriter::new(out))?;
        writer.flush()?;
        Ok(Self::Pcapng(writer))
    }

    /// Each member counts as an interface, out of which its frames come. Nothing is held back from
    /// a reader that is watching.
    fn write(&mut self, number: u64, frame: &TappedFrame, decoder: &mut Decoder) -> io::Result<()> {
        let packet = packet(frame);
        let words = decoder.describe(&packet);
        match self {
            Self::Words(start) => {
                let elapsed =
                    frame.time.saturating_sub(*start.get_or_insert(frame.time)).as_secs_f64();
                let words = words.replace('\n', "\n                      ");
                writeln!(io::stdout(), "{number:>5} {elapsed:>10.6}  {} out {words}", frame.sender)
            }
            Self::Pcapng(writer) => {
                // The file may lack the Redirect that would explain a label.
                let is_labelled = packet.ether_type.is_some_and(|ether_type| {
                    ether_type == ethernet::MPLS
                        || Framing::of(ether_type, packet.payload).is_some()
                });
                let comment = if is_labelled { words.as_str() } else { "" };
                let TappedFrame { sender, time, bytes, len } = *frame;
                writer.write(sender, Direction::Out, time, bytes, len, comment)?;
                writer.flush()
            }
        }
    }
}

fn packet<'a>(frame: &TappedFrame<'a>) -> Packet<'a> {
    let Some((header, payload)) = frame.bytes.split_first_chunk::<{ ethernet::HEADER_LEN }>()
    else {
        return Packet::default();
    };
    let (macs, _) = header.as_chunks();
    Packet {
        time: frame.time,
        destination: Some(Mac(macs[0])),
        source: Some(Mac(macs[1])),
        ether_type: Some(u16::from_be_bytes([header[12], header[13]])),
        payload,
        original_len: frame.len - header.len(),
        ..Packet::default()
    }
}
