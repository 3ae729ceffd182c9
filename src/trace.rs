//! `cutthru trace`: the path of single packets, in words and as a capture.

use std::fs::File;
use std::io::{self, BufWriter, IsTerminal, Write};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail};

use crate::api::{Filter, Request, Socket, TraceRow};
use crate::capture::{Direction, PcapngWriter};
use crate::cli::{UsageError, printable};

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
    // A request that cannot succeed must not cost the user an older capture.
    let ports = socket.ask::<crate::api::PortRow>(&Request::Ports)?.collect::<Result<Vec<_>>>()?;
    crate::api::check_port(filter.port.as_deref(), &ports)?;
    let mut capture = write.map(|path| open(&path, piped)).transpose()?;
    let mut words: Box<dyn Write> =
        if piped { Box::new(io::stderr()) } else { Box::new(io::stdout()) };

    let answer = socket.ask::<TraceRow>(&Request::Trace { filter, count })?;
    answer.finish_on_interrupt()?;
    writeln!(io::stderr(), "waiting for {count} packet(s); Ctrl-C ends the trace")?;
    for (number, row) in (1u64..).zip(answer) {
        let row = row?;
        let steps: Vec<_> = row.steps.iter().map(|step| printable(step)).collect();
        let flow = row.flow.as_deref().unwrap_or("no flow that is known here");
        writeln!(words, "packet {number}: {flow}\n  {}\n", steps.join("\n  "))?;
        if let Some(capture) = &mut capture {
            save(capture, &row, &steps.join("; "))?;
        }
    }
    Ok(())
}

fn open(path: &Path, piped: bool) -> Result<PcapngWriter<BufWriter<Box<dyn Write>>>> {
    let sink: Box<dyn Write> = match piped {
        true => Box::new(io::stdout()),
        false => Box::new(
            File::create(path).with_context(|| format!("cannot write {}", path.display()))?,
        ),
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
