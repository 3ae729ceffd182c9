//! `cutthru trace`: the path of single packets, in words and as a capture.

use std::fs::File;
use std::io::{self, BufWriter, IsTerminal, Write};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail};
use api::{Filter, Request, Socket, TraceRow};
use capture::{Direction, PcapngWriter};
use diagnostics::{UsageError, printable};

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
}

pub fn run(Args { count, filter, write }: Args, socket: &Socket) -> Result<()> {
    let piped = write.as_deref() == Some(Path::new("-"));
    if piped && io::stdout().is_terminal() {
        bail!(UsageError(
            "a capture would garble the terminal; pipe it, as in `| wireshark -k -i -`".into()
        ));
    }
    let mut answer = socket.ask::<Option<TraceRow>>(&Request::Trace { filter, count })?;
    // Wait for the node's consent: a request that it refuses must not cost an older capture.
    answer.next().transpose()?;
    let unwritable = || format!("cannot write {}", write.clone().unwrap_or_default().display());
    let capture = write.as_deref().map(|path| open(path, piped));
    let mut capture = capture.transpose().with_context(unwritable)?;
    let mut words: Box<dyn Write> =
        if piped { Box::new(io::stderr()) } else { Box::new(io::stdout()) };

    answer.finish_on_interrupt()?;
    let plural = if count == 1 { "" } else { "s" };
    writeln!(io::stderr(), "waiting for {count} packet{plural}; Ctrl-C ends the trace")?;
    for (number, row) in (1u64..).zip(answer.filter_map(Result::transpose)) {
        let row = row?;
        let steps: Vec<_> = row.steps.iter().map(|step| printable(step)).collect();
        let flow = row.flow.as_deref().unwrap_or("unknown flow");
        writeln!(words, "packet {number}: {flow}\n  {}\n", steps.join("\n  "))?;
        if let Some(capture) = &mut capture {
            save(capture, &row, &steps.join("; ")).with_context(unwritable)?;
        }
    }
    Ok(())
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
