//! Real TCP and UDP between two members, checked on arrival.

use std::io::{self, ErrorKind, Read, Write};
use std::net::{SocketAddr, TcpListener, TcpStream, UdpSocket};
use std::sync::LazyLock;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, bail, ensure};
use api::FlowRow;
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::net::sockopt::{Ipv4PathMtuDiscovery, set_ip_mtu_discover};
use shim_atm::ipv4;

use crate::{Member, check_interrupt};

/// How long TCP may make no progress.
const STALL: Duration = Duration::from_secs(15);
/// A prime, so that data which slips by some number of segments no longer matches.
const PATTERN_LEN: usize = 1_000_003;
const CHUNK: usize = 64 << 10;

/// A connection that carries a known sequence of bytes one way.
#[derive(Debug)]
pub struct TcpTransfer {
    sender: TcpStream,
    receiver: TcpStream,
    ends: (SocketAddr, SocketAddr),
    verified: u64,
}

impl TcpTransfer {
    pub fn open(from: &Member, to: &Member) -> Result<Self> {
        let listener = to.namespace().enter(|| TcpListener::bind((to.address(), 0)))?;
        let address = listener.local_addr()?;
        let sender = from.namespace().enter(|| TcpStream::connect_timeout(&address, STALL));
        let sender = sender.with_context(|| format!("cannot connect to {}", to.name()))?;
        listener.set_nonblocking(true)?;
        let receiver = super::wait_within(STALL, "the TCP handshake", || {
            Ok(unless_waiting(listener.accept())?.map(|(stream, _)| stream))
        })?;
        sender.set_nodelay(true)?;
        sender.set_nonblocking(true)?;
        receiver.set_nonblocking(true)?;
        Ok(Self { ends: (sender.local_addr()?, address), sender, receiver, verified: 0 })
    }

    /// Sends `len` more bytes, and returns once they have all arrived intact.
    pub fn send(&mut self, len: u64) -> Result<()> {
        let (mut sent, end) = (self.verified, self.verified + len);
        let mut buffer = vec![0; CHUNK];
        let mut last_arrival = Instant::now();
        while self.verified < end {
            self.wait_until_ready(sent < end)?;
            let next = pattern(sent, (end - sent).min(CHUNK as u64) as usize);
            // Not passed on as an I/O error, which might be taken for a closed standard output.
            let written = unless_waiting(self.sender.write(next)).map_err(|e| anyhow!("TCP: {e}"));
            sent += written?.unwrap_or(0) as u64;
            let at = self.verified;
            match unless_waiting(self.receiver.read(&mut buffer))? {
                None => ensure!(last_arrival.elapsed() < STALL, "TCP stalled after {at} bytes"),
                Some(0) => bail!("TCP closed after {at} bytes"),
                Some(len) => {
                    ensure!(
                        buffer[..len] == *pattern(at, len),
                        "TCP data differs after {at} bytes"
                    );
                    self.verified += len as u64;
                    last_arrival = Instant::now();
                }
            }
        }
        Ok(())
    }

    /// The bytes that have arrived intact.
    pub fn verified(&self) -> u64 {
        self.verified
    }

    /// The sender's address, and the receiver's.
    pub fn ends(&self) -> (SocketAddr, SocketAddr) {
        self.ends
    }

    /// The binding that `node` has for this transfer's data.
    pub fn flow_at(&self, node: &Member) -> Result<Option<FlowRow>> {
        flow_at(node, ipv4::TCP, self.ends)
    }

    fn wait_until_ready(&self, to_send: bool) -> Result<()> {
        let writable = if to_send { PollFlags::OUT } else { PollFlags::empty() };
        let mut sockets =
            [PollFd::new(&self.sender, writable), PollFd::new(&self.receiver, PollFlags::IN)];
        let limit = Timespec { tv_sec: 0, tv_nsec: 100_000_000 };
        unless_waiting(poll(&mut sockets, Some(&limit)).map_err(io::Error::from))?;
        check_interrupt()
    }
}

/// Numbered datagrams of every size, and an account of what became of them.
///
/// Only a few are under way at once, so a slow machine overflows no queue: any loss is the path's.
#[derive(Debug)]
pub struct UdpStream {
    sender: UdpSocket,
    receiver: UdpSocket,
    ends: (SocketAddr, SocketAddr),
    /// For each datagram sent, whether it has come.
    arrived: Vec<bool>,
    /// One past the highest number that has come.
    highest: usize,
    tally: Tally,
}

/// What has become of a stream's datagrams.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Tally {
    pub sent: u64,
    /// Sent, and not received so far.
    pub lost: u64,
    pub duplicated: u64,
    pub reordered: u64,
    pub damaged: u64,
}

impl Tally {
    pub fn is_perfect(&self) -> bool {
        *self == Self { sent: self.sent, ..Self::default() }
    }
}

impl UdpStream {
    const WINDOW: usize = 32;
    /// What fills an MTU of 1500.
    const MAX_LEN: usize = 1472;
    /// After this long, whatever is under way is taken for lost.
    const SILENCE: Duration = Duration::from_secs(3);

    pub fn open(from: &Member, to: &Member) -> Result<Self> {
        Self::between_ports(from, 0, to, 0)
    }

    /// Port 0 is any. Streams between the same ports send the very same datagrams.
    pub fn between_ports(from: &Member, source: u16, to: &Member, port: u16) -> Result<Self> {
        let sender = from.namespace().enter(|| UdpSocket::bind((from.address(), source)))?;
        let receiver = to.namespace().enter(|| UdpSocket::bind((to.address(), port)))?;
        // With this, and unconnected, Linux leaves Identification at 0 rather than at random.
        set_ip_mtu_discover(&sender, Ipv4PathMtuDiscovery::DO)?;
        receiver.set_read_timeout(Some(Duration::from_millis(100)))?;
        let ends = (sender.local_addr()?, receiver.local_addr()?);
        Ok(Self { sender, receiver, ends, arrived: vec![], highest: 0, tally: Tally::default() })
    }

    /// Sends `count` more datagrams, waits for them, and returns the tally of the whole stream.
    pub fn send(&mut self, count: u64) -> Result<Tally> {
        let end = self.tally.sent + count;
        self.send_while(|sent| sent < end)
    }

    /// Keeps sending, without a gap, for as long as `action` runs.
    pub fn during<T: Send>(&mut self, action: impl FnOnce() -> Result<T> + Send) -> Result<T> {
        thread::scope(|scope| {
            let action = scope.spawn(action);
            self.send_while(|sent| {
                // Some thousands a second, which leaves the processors to the nodes.
                if sent % 8 == 0 {
                    thread::sleep(Duration::from_millis(1));
                }
                !action.is_finished()
            })?;
            action.join().unwrap_or_else(|cause| std::panic::resume_unwind(cause))
        })
    }

    pub fn tally(&self) -> Tally {
        self.tally
    }

    /// The sender's address, and the receiver's.
    pub fn ends(&self) -> (SocketAddr, SocketAddr) {
        self.ends
    }

    /// The binding that `node` has for this stream.
    pub fn flow_at(&self, node: &Member) -> Result<Option<FlowRow>> {
        flow_at(node, ipv4::UDP, self.ends)
    }

    fn send_while(&mut self, mut more: impl FnMut(u64) -> bool) -> Result<Tally> {
        let mut written_off = self.arrived.len();
        while more(self.tally.sent) {
            self.sender.send_to(&Self::payload(self.arrived.len()), self.ends.1)?;
            self.arrived.push(false);
            self.tally.sent += 1;
            self.tally.lost += 1;
            while self.arrived.len() - self.highest.max(written_off) >= Self::WINDOW {
                if !self.receive()? {
                    written_off = self.arrived.len();
                }
            }
        }
        while self.arrived[written_off..].contains(&false) && self.receive()? {}
        Ok(self.tally)
    }

    /// Accounts for the next datagram, if one comes.
    fn receive(&mut self) -> Result<bool> {
        let mut buffer = [0; Self::MAX_LEN + 1];
        let start = Instant::now();
        while start.elapsed() < Self::SILENCE {
            check_interrupt()?;
            if let Some(len) = unless_waiting(self.receiver.recv(&mut buffer))? {
                self.account_for(&buffer[..len]);
                return Ok(true);
            }
        }
        Ok(false)
    }

    fn account_for(&mut self, payload: &[u8]) {
        let number = payload.first_chunk().map(|&bytes| u32::from_be_bytes(bytes) as usize);
        match number.filter(|&n| n < self.arrived.len() && payload == Self::payload(n)) {
            None => self.tally.damaged += 1,
            Some(number) if self.arrived[number] => self.tally.duplicated += 1,
            Some(number) => {
                self.arrived[number] = true;
                self.tally.lost -= 1;
                self.tally.reordered += u64::from(number < self.highest);
                self.highest = self.highest.max(number + 1);
            }
        }
    }

    fn payload(number: usize) -> Vec<u8> {
        let header = (number as u32).to_be_bytes();
        // The step shares no factor with the number of lengths, so each gets its turn.
        let len = number * 101 % (Self::MAX_LEN - header.len() + 1);
        [&header, pattern(number as u64, len)].concat()
    }
}

fn flow_at(node: &Member, protocol: u8, ends: (SocketAddr, SocketAddr)) -> Result<Option<FlowRow>> {
    let is = |end: SocketAddr, address: Option<_>, port: Option<u16>| {
        address.map(std::net::IpAddr::V4) == Some(end.ip()) && port.is_none_or(|p| p == end.port())
    };
    let covers = |flow: &FlowRow| {
        is(ends.0, flow.src, flow.src_port)
            && is(ends.1, flow.dst, flow.dst_port)
            && (flow.kind != 1 || flow.protocol == Some(protocol))
    };
    // Type 1 is matched before Type 2.
    Ok(node.flows()?.into_iter().filter(covers).min_by_key(|flow| flow.kind))
}

/// Up to [`CHUNK`] bytes of an endless, fixed, random-looking sequence.
fn pattern(offset: u64, len: usize) -> &'static [u8] {
    static PATTERN: LazyLock<Vec<u8>> = LazyLock::new(|| {
        let mut bytes = vec![0; PATTERN_LEN];
        fastrand::Rng::with_seed(1953).fill(&mut bytes);
        bytes.extend_from_within(..CHUNK);
        bytes
    });
    &PATTERN[(offset % PATTERN_LEN as u64) as usize..][..len]
}

/// `None` where the call merely has to be tried again.
fn unless_waiting<T>(result: io::Result<T>) -> io::Result<Option<T>> {
    match result {
        Err(error) if matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::Interrupted) => {
            Ok(None)
        }
        other => other.map(Some),
    }
}
