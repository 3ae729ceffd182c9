//! A bounded, paced stream of UDP flows with random payloads, sent by AF_XDP.

use std::io;
use std::net::Ipv4Addr;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow, ensure};
use dataplane::xdp::direct::Sender;
use shim_atm::{Mac, ethernet};

use crate::sink::{attach, catch_interrupts};
use crate::traffic::{Size, Stream};

const BURST: u64 = 64;
/// The bytes of each frame that are written anew: its headers, and the start of its payload. The
/// rest is what its buffer was filled with, since more would slow the generator.
const FRESH_LEN: usize = 64;
/// For a link that takes nothing. Attaching a program makes some drivers reset theirs.
const TX_TIMEOUT: Duration = Duration::from_secs(10);

/// What to send.
#[derive(Debug)]
pub struct Plan {
    /// The interface to send on.
    pub port: String,
    /// The MAC address of the next hop.
    pub via: Mac,
    /// The source address.
    pub from: Ipv4Addr,
    /// The destination address.
    pub to: Ipv4Addr,
    /// Packets a second.
    pub rate: u64,
    /// How long to send.
    pub seconds: Duration,
    /// The packet size.
    pub size: Size,
    /// How many flows take turns; at least 1.
    pub flows: u32,
}

/// Sends until the time is over, or SIGINT or SIGTERM comes. Returns the packets that left, their
/// rate, and whether the socket was zero-copy.
pub fn run(plan: &Plan) -> Result<(u64, f64, bool)> {
    // Most drivers offer zero-copy only while they have a program.
    let (interface, _program) = attach(&plan.port)?;
    let longest = plan.size.lengths().iter().copied().max().unwrap_or_default();
    ensure!(
        longest <= interface.mtu as usize,
        "the MTU of {} is below {longest}; use --size 64",
        plan.port
    );
    let mut sender = open(&interface.name)?;
    sender.fill_buffers(fastrand::fill);
    let source_mac = interface.mac.unwrap_or_default();
    let stream =
        Stream { source_mac, destination_mac: plan.via, source: plan.from, destination: plan.to };
    let (packets, time) = send(plan, &stream, &mut sender, &*catch_interrupts()?)?;
    Ok((packets, packets as f64 / time.as_secs_f64(), sender.is_zero_copy()?))
}

fn open(port: &str) -> Result<Sender> {
    let deadline = Instant::now() + Duration::from_secs(2);
    loop {
        match Sender::open(port) {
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
    plan: &Plan,
    stream: &Stream,
    sender: &mut Sender,
    interrupted: &AtomicBool,
) -> Result<(u64, Duration)> {
    let (start, mut queued, mut last_progress) = (Instant::now(), 0u64, Instant::now());
    let total = (plan.rate as f64 * plan.seconds.as_secs_f64()).round() as u64;
    let (mut rng, mut fresh) = (fastrand::Rng::new(), [0; FRESH_LEN]);
    loop {
        let elapsed = start.elapsed();
        // The time is the bound: a port that cannot keep up sends fewer.
        let over = elapsed > plan.seconds + Duration::from_millis(50)
            || queued == total
            || interrupted.load(Ordering::Relaxed);
        if over && sender.is_idle() {
            return Ok((queued, elapsed));
        }
        let due = if over {
            0
        } else {
            total.min((elapsed.as_secs_f64() * plan.rate as f64) as u64).min(queued + BURST)
        };
        while queued < due {
            let len = plan.size.length(queued as usize);
            let headers = stream.headers((queued % u64::from(plan.flows)) as usize, len);
            fresh[..Stream::HEADERS].copy_from_slice(&headers);
            rng.fill(&mut fresh[Stream::HEADERS..]);
            if !sender.push(&fresh, ethernet::HEADER_LEN + len) {
                break;
            }
            queued += 1;
        }
        if sender.flush() > 0 || sender.is_idle() {
            last_progress = Instant::now();
        }
        ensure!(
            last_progress.elapsed() < TX_TIMEOUT,
            "{} takes no frames; check that its link is up",
            plan.port
        );
        if plan.rate <= 10_000 {
            std::thread::sleep(Duration::from_micros(100));
        }
    }
}
