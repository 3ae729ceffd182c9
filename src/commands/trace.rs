//! `cutthru trace`: the path of single packets, in words and as a capture.

use std::fs::File;
use std::io::{self, BufWriter, IsTerminal, Write};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};
use api::{Filter, Request, Socket, TraceRow, TracedFrame, TracedPacket};
use capture::{Direction, PcapngWriter};
use diagnostics::{UsageError, printable};
use serde_json::json;

#[derive(Debug, clap::Args)]
pub struct Args {
    /// How many packets to follow
    #[arg(short = 'n', long, value_name = "N", default_value_t = 10, value_parser = clap::value_parser!(u64).range(1..))]
    count: u64,
    #[command(flatten)]
    filter: Filter,
    /// Save the frames, in and out, as pcapng; `-` is standard output
    #[arg(short, long, value_name = "FILE")]
    write: Option<PathBuf>,
    /// End after this long, even if fewer packets have come
    #[arg(long, value_name = "SECONDS", value_parser = parse_timeout, allow_negative_numbers = true)]
    timeout: Option<Duration>,
    /// Print one JSON object a line
    #[arg(long)]
    json: bool,
}

pub fn run(Args { count, filter, write, timeout, json }: Args, socket: &Socket) -> Result<()> {
    let piped = write.as_deref() == Some(Path::new("-"));
    if piped && json {
        bail!(UsageError(
            "--json and `--write -` both need standard output; write to a file".into()
        ));
    }
    if piped && io::stdout().is_terminal() {
        bail!(UsageError(
            "a capture would garble the terminal; pipe it, as in `| wireshark -k -i -`".into()
        ));
    }
    let mut answer = socket.ask::<Option<TracedPacket>>(&Request::Trace { filter, count })?;
    // Wait for the node's consent: a request that it refuses must not cost an older capture.
    answer.next().transpose()?;
    let unwritable = || format!("cannot write {}", write.clone().unwrap_or_default().display());
    let capture = write.as_deref().map(|path| open(path, piped));
    let mut capture = capture.transpose().with_context(unwritable)?;
    let mut words: Box<dyn Write> =
        if piped { Box::new(io::stderr()) } else { Box::new(io::stdout()) };

    answer.finish_on_interrupt()?;
    let started = Instant::now();
    if let Some(timeout) = timeout {
        let finisher = answer.finisher()?;
        std::thread::spawn(move || {
            std::thread::sleep(timeout);
            finisher.finish();
        });
    }
    let plural = if count == 1 { "" } else { "s" };
    writeln!(io::stderr(), "waiting for {count} packet{plural}; Ctrl-C ends the trace")?;
    let mut number = 0;
    for packet in answer.filter_map(Result::transpose) {
        let packet = packet?;
        let row = &packet.path;
        number += 1;
        let steps: Vec<_> = row.steps.iter().map(|step| printable(step)).collect();
        let flow = row.flow.as_deref().unwrap_or("unknown flow");
        match json {
            true => writeln!(words, "{}", to_json(number, &packet))?,
            false => writeln!(words, "packet {number}: {flow}\n  {}\n", steps.join("\n  "))?,
        }
        if let Some(capture) = &mut capture {
            save(capture, row, &steps.join("; ")).with_context(unwritable)?;
        }
    }
    if let Some(timeout) = timeout.filter(|&limit| number < count && started.elapsed() >= limit) {
        let seconds = timeout.as_secs_f64();
        writeln!(io::stderr(), "{number} of {count} packet{plural} came within {seconds} s")?;
    }
    Ok(())
}

fn parse_timeout(text: &str) -> Result<Duration, &'static str> {
    let timeout = text.parse().ok().and_then(|seconds| Duration::try_from_secs_f64(seconds).ok());
    timeout.filter(|time| !time.is_zero()).ok_or("write a number of seconds above 0, such as 2.5")
}

fn to_json(number: u64, TracedPacket { path, counters }: &TracedPacket) -> serde_json::Value {
    let frame = |TracedFrame { port, to_kernel, len, bytes }: &TracedFrame| {
        let hex: String = bytes.iter().map(|byte| format!("{byte:02x}")).collect();
        json!({ "port": port, "to_kernel": to_kernel, "len": len, "hex": hex })
    };
    json!({
        "packet": number,
        "time": path.time.as_micros() as f64 / 1e6,
        "flow": path.flow,
        "switched": counters.iter().any(|name| name == "swapped"),
        "counters": counters,
        "steps": path.steps,
        "frames": path.frames.iter().map(frame).collect::<Vec<_>>(),
    })
}

fn open(path: &Path, piped: bool) -> io::Result<PcapngWriter<BufWriter<Box<dyn Write>>>> {
    let sink: Box<dyn Write> = match piped {
        true => Box::new(io::stdout()),
        false => Box::new(File::create(path)?),
    };
    let mut capture = PcapngWriter::new(BufWriter::new(sink))?;
    capture.flush()?;
    Ok(capture)
}

fn save(capture: &mut PcapngWriter<impl Write>, row: &TraceRow, comment: &str) -> io::Result<()> {
    for (index, frame) in row.frames.iter().enumerate() {
        let (direction, comment) =
            if index == 0 { (Direction::In, comment) } else { (Direction::Out, "") };
        let interface = if frame.to_kernel { "linux" } else { &frame.port };
        capture.write(interface, direction, row.time, &frame.bytes, frame.len, comment)?;
    }
    capture.flush()
}
