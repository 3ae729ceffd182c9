//! TCP connections that arrive at random, and each send a number of bytes and close.

use std::collections::BTreeSet;
use std::io::{self, ErrorKind, Read};
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::time::Duration;

use anyhow::Result;
use config::scenario::{Scenario, Traffic, TrafficKind};
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::io::Errno;
use rustix::net::{self, AddressFamily, SendFlags, SocketFlags, SocketType};
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

use super::meter::{Count, INTERVAL, Meter, PATIENCE, Task};
use super::snmp::Snmp;
use crate::Lab;

/// Every open connection is polled at each turn, so many more would starve the nodes.
const MAX_OPEN: usize = 2000;
const CHUNK: usize = 64 << 10;

/// A Poisson process of connections, whose sizes follow a Pareto distribution.
pub(super) struct Arrivals {
    pub(super) connections_per_second: f64,
    pub(super) mean_size: f64,
    pub(super) shape: f64,
    pub(super) random: fastrand::Rng,
}

impl Arrivals {
    /// The seconds until the next connection, and its bytes.
    fn draw(&mut self) -> (f64, u64) {
        let [a, b] = [(); 2].map(|()| 1.0 - self.random.f64());
        let smallest = self.mean_size * (self.shape - 1.0) / self.shape;
        (-a.ln() / self.connections_per_second, (smallest / b.powf(1.0 / self.shape)).ceil() as u64)
    }
}

/// Both ends of the connections of one section of traffic.
pub(super) fn task<'a>(
    lab: &'a Lab,
    traffic: &'a Traffic,
    arrivals: Arrivals,
    meter: &'a Meter,
) -> Result<Task<'a>> {
    let Rlimit { maximum, .. } = getrlimit(Resource::Nofile);
    // With the usual limit fewer connections can be open, and the run then says so.
    let _ = setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum });
    let to = &lab[&traffic.to];
    let listener = to.namespace().enter(|| TcpListener::bind((to.address(), 0)))?;
    listener.set_nonblocking(true)?;
    net::listen(&listener, MAX_OPEN as i32)?;
    let connections = Connections { listener, sending: Vec::new(), receiving: Vec::new(), meter };
    let from = lab[&traffic.from].namespace();
    Ok(Box::new(move || from.enter(|| connections.run(traffic, arrivals))))
}

struct Connections<'a> {
    listener: TcpListener,
    /// With the bytes that each has yet to send.
    sending: Vec<(TcpStream, u64)>,
    receiving: Vec<TcpStream>,
    meter: &'a Meter,
}

impl Connections<'_> {
    /// Runs in the sender's namespace.
    fn run(mut self, traffic: &Traffic, mut arrivals: Arrivals) -> Result<Option<String>> {
        let address = self.listener.local_addr()?;
        let (pause, mut size) = arrivals.draw();
        let (mut due, mut skipped, mut buffer) = (traffic.begin + pause, 0, vec![0; CHUNK]);
        while !self.meter.is_over() {
            while due < traffic.end && due <= self.meter.now() {
                let has_room = self.sending.len().max(self.receiving.len()) < MAX_OPEN;
                match has_room.then(|| connect(address)) {
                    Some(Ok(stream)) => self.sending.push((stream, size)),
                    // The host may have no route. That connection has failed, as a user's would.
                    Some(Err(Errno::NETUNREACH | Errno::HOSTUNREACH)) => {}
                    _ => skipped += 1,
                }
                let interval = (due / INTERVAL) as usize;
                self.meter.add(interval, Count::ConnectionsOpened, 1);
                let next = arrivals.draw();
                (due, size) = (due + next.0, next.1);
            }
            let wait = if due < traffic.end { (due - self.meter.now()).max(0.0) } else { 1.0 };
            self.serve(PATIENCE.min(Duration::from_secs_f64(wait)), &mut buffer)?;
        }
        let Traffic { from, to, .. } = traffic;
        Ok((skipped > 0).then(|| {
            format!(
                "{skipped} connections from {from} to {to} were left out, since too many were open"
            )
        }))
    }

    /// Waits for the sockets, and gives each that is ready one turn.
    fn serve(&mut self, timeout: Duration, buffer: &mut [u8]) -> Result<()> {
        let writers = self.sending.iter().map(|(stream, _)| PollFd::new(stream, PollFlags::OUT));
        let readers = self.receiving.iter().map(|stream| PollFd::new(stream, PollFlags::IN));
        let mut sockets: Vec<_> = writers.chain(readers).collect();
        sockets.push(PollFd::new(&self.listener, PollFlags::IN));
        match poll(&mut sockets, Some(&Timespec::try_from(timeout)?)) {
            Ok(_) | Err(Errno::INTR) => {}
            Err(error) => return Err(error.into()),
        }
        let ready: Vec<_> = sockets.iter().map(|socket| !socket.revents().is_empty()).collect();
        let mut ready = ready.into_iter();
        self.sending.retain_mut(|(stream, left)| {
            if ready.next() == Some(true) {
                let len = (*left).min(CHUNK as u64) as usize;
                match net::send(&*stream, &buffer[..len], SendFlags::NOSIGNAL) {
                    Ok(sent) => *left -= sent as u64,
                    Err(error) => return is_transient(&error.into()),
                }
            }
            *left > 0
        });
        let (meter, interval) = (self.meter, self.meter.interval());
        self.receiving.retain_mut(|stream| {
            match (ready.next() == Some(true)).then(|| stream.read(buffer)) {
                None => {}
                Some(Ok(0)) => {
                    meter.add(interval, Count::ConnectionsCompleted, 1);
                    return false;
                }
                Some(Ok(len)) => meter.add(interval, Count::BytesArrived, len),
                Some(Err(error)) => return is_transient(&error),
            }
            true
        });
        while let Ok((stream, _)) = self.listener.accept() {
            stream.set_nonblocking(true)?;
            self.receiving.push(stream);
        }
        Ok(())
    }
}

/// Does not wait for the handshake.
fn connect(address: SocketAddr) -> Result<TcpStream, Errno> {
    let flags = SocketFlags::NONBLOCK | SocketFlags::CLOEXEC;
    let socket = net::socket_with(AddressFamily::INET, SocketType::STREAM, flags, None)?;
    match net::connect(&socket, &address) {
        Ok(()) | Err(Errno::INPROGRESS) => Ok(socket.into()),
        Err(error) => Err(error),
    }
}

fn is_transient(error: &io::Error) -> bool {
    matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::Interrupted)
}

/// The segments that the sending hosts' TCP has sent. Those that it sent again stand for its loss.
pub(super) struct Segments {
    hosts: Vec<Snmp>,
    last: SegmentCounts,
}

#[derive(Clone, Copy, Default)]
pub(super) struct SegmentCounts {
    /// Those sent again among them.
    pub(super) sent: u64,
    pub(super) resent: u64,
}

impl Segments {
    pub(super) fn open(lab: &Lab, scenario: &Scenario) -> Result<Self> {
        let is_tcp = |traffic: &&Traffic| matches!(traffic.kind, TrafficKind::Tcp { .. });
        let senders: BTreeSet<_> =
            scenario.traffic.iter().filter(is_tcp).map(|t| &t.from).collect();
        let hosts =
            senders.into_iter().map(|host| Snmp::open(&lab[host])).collect::<Result<_>>()?;
        let mut segments = Self { hosts, last: SegmentCounts::default() };
        segments.sample()?;
        Ok(segments)
    }

    /// The counts since the last call.
    pub(super) fn sample(&mut self) -> Result<SegmentCounts> {
        let mut total = SegmentCounts::default();
        for host in &mut self.hosts {
            let resent = host.read("Tcp", "RetransSegs")?;
            total.sent += host.read("Tcp", "OutSegs")? + resent;
            total.resent += resent;
        }
        let last = std::mem::replace(&mut self.last, total);
        Ok(SegmentCounts { sent: total.sent - last.sent, resent: total.resent - last.resent })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn arrivals_have_the_rate_the_mean_and_the_tail_that_were_asked_for() {
        let random = fastrand::Rng::with_seed(1);
        let mut arrivals =
            Arrivals { connections_per_second: 50.0, mean_size: 3000.0, shape: 3.0, random };
        let (pauses, sizes): (Vec<_>, Vec<_>) = (0..100_000).map(|_| arrivals.draw()).unzip();
        assert!((1960.0..2040.0).contains(&pauses.iter().sum::<f64>()));
        assert!((2940..3060).contains(&(sizes.iter().sum::<u64>() / 100_000)));
        // The smallest is 2,000 bytes, and one in a thousand is ten times that.
        assert!((70..130).contains(&sizes.iter().filter(|&&size| size > 20_000).count()));
    }
}
