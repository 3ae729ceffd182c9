//! `cutthru generate`: a bounded, paced stream of UDP flows, sent by AF_XDP.

use std::io::{self, Write};
use std::net::Ipv4Addr;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow, ensure};
use dataplane::xdp::RING_SIZE;
use dataplane::xdp::ring::Descriptor;
use dataplane::xdp::umem::{Area, Layout, Socket, Umem};
use shim_atm::{Mac, ethernet};

use super::sink::{attach, catch_interrupts};
use super::traffic::{MAX_FLOWS, Size, Stream};

const CHUNK: u32 = 2048;
const BURST: u64 = 64;
/// For a link that takes nothing. Attaching a program makes some drivers reset theirs.
const PATIENCE: Duration = Duration::from_secs(10);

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
    #[arg(long, default_value = "5", value_parser = super::parse_seconds)]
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

pub fn run(args: Args) -> Result<()> {
    // Most drivers offer zero-copy only while they have a program.
    let (interface, _program) = attach(&args.port)?;
    let longest = args.size.lengths().iter().copied().max().unwrap_or_default();
    ensure!(
        longest <= interface.mtu as usize,
        "the MTU of {} is below {longest}; use --size 64",
        args.port
    );
    let (mut socket, mut area) = open(&interface.name)?;
    let source_mac = interface.mac.unwrap_or_default();
    let stream =
        Stream { source_mac, destination_mac: args.via, source: args.from, destination: args.to };
    let (packets, time) = send(&args, &stream, &mut socket, &mut area, &*catch_interrupts()?)?;

    let (rate, zero_copy) = (packets as f64 / time.as_secs_f64(), socket.is_zero_copy()?);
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

fn open(port: &str) -> Result<(Socket, Area)> {
    let open = |zero_copy| {
        let layout = Layout {
            chunk_size: CHUNK,
            chunks: RING_SIZE,
            ring_size: RING_SIZE,
            zero_copy,
            multi_buffer: false,
        };
        let (umem, area) = Umem::new(layout)?;
        io::Result::Ok((umem.bind(port, 0)?, area))
    };
    let deadline = Instant::now() + Duration::from_secs(2);
    loop {
        match open(true).or_else(|_| open(false)) {
            // The kernel frees a queue some time after the last run's socket has closed.
            Err(error)
                if error.kind() == io::ErrorKind::ResourceBusy && Instant::now() < deadline => {}
            result => {
                return result.map_err(|error| {
                    anyhow!(
                        "cannot send on {port} ({error}); check `ulimit -l`, and that it is free"
                    )
                });
            }
        }
    }
}

/// Returns the packets that left, and the time from the first to the last.
fn send(
    args: &Args,
    stream: &Stream,
    socket: &mut Socket,
    area: &mut Area,
    interrupted: &AtomicBool,
) -> Result<(u64, Duration)> {
    let mut free: Vec<u64> = (0..RING_SIZE).map(|chunk| (chunk * CHUNK).into()).collect();
    let (start, mut queued, mut last_progress) = (Instant::now(), 0u64, Instant::now());
    let total = (args.rate as f64 * args.seconds.as_secs_f64()).round() as u64;
    loop {
        let elapsed = start.elapsed();
        // The time is the bound: a port that cannot keep up sends fewer.
        let over = elapsed > args.seconds + Duration::from_millis(50)
            || queued == total
            || interrupted.load(Ordering::Relaxed);
        if over && free.len() == RING_SIZE as usize {
            return Ok((queued, elapsed));
        }
        let due = if over {
            0
        } else {
            total.min((elapsed.as_secs_f64() * args.rate as f64) as u64).min(queued + BURST)
        };
        while queued < due
            && let Some(address) = free.pop()
        {
            let len = args.size.length(queued as usize);
            let headers = stream.headers((queued % u64::from(args.flows)) as usize, len);
            area.bytes_mut(address as usize, headers.len()).copy_from_slice(&headers);
            socket.tx().push(Descriptor {
                address,
                len: (ethernet::HEADER_LEN + len) as u32,
                options: 0,
            });
            queued += 1;
        }
        socket.tx().submit();
        socket.kick_tx();
        let done = socket.completion().available();
        free.extend((0..done).map(|_| socket.completion().pop()));
        socket.completion().release();
        if done > 0 || free.len() == RING_SIZE as usize {
            last_progress = Instant::now();
        }
        ensure!(
            last_progress.elapsed() < PATIENCE,
            "{} takes no frames; check that its link is up",
            args.port
        );
        if args.rate <= 10_000 {
            std::thread::sleep(Duration::from_micros(100));
        }
    }
}

fn parse_mac(text: &str) -> Result<Mac, &'static str> {
    let octets: Option<Vec<u8>> =
        text.split(':').map(|octet| u8::from_str_radix(octet, 16).ok()).collect();
    octets
        .and_then(|octets| octets.try_into().ok())
        .map(Mac)
        .ok_or("write a MAC address, such as 02:00:00:00:00:01")
}
