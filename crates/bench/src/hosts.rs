//! TCP and ping between two hosts whose interfaces are as Linux made them.

use std::io::ErrorKind;
use std::net::UdpSocket;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use lab::{Lab, TcpTransfer, Topology, check_interrupt, wait_until};
use rustix::net::{AddressFamily, SocketFlags, SocketType, ipproto, socket_with};
use shim_atm::checksum;

use crate::audit::{Audit, Receiver};
use crate::forwarder::{Case, Forwarder};
use crate::statistics::median;
use crate::{Cores, chain};

/// The bytes that TCP sends between two looks at the clock.
const TCP_STEP: u64 = 4 << 20;
/// No segment carries more on these links, and none more than 64 KB with TSO.
const SEGMENT: u64 = 1460;
const TSO_SEGMENT: u64 = 1 << 16;
const PING_INTERVAL: Duration = Duration::from_millis(1);
const PING_TIMEOUT: Duration = Duration::from_secs(5);
/// Of the ICMP message, as `ping` sends it.
const PING_LEN: usize = 64;
const ECHO_REPLY: u8 = 0;
const ECHO_REQUEST: u8 = 8;

/// A chain of one forwarder between two hosts. The hosts' work runs on the forwarding core too.
pub(crate) struct Hosts {
    pub(crate) case: Case,
    cores: Cores,
    transfer: TcpTransfer,
    pinger: Pinger,
    lab: Lab,
}

struct Pinger {
    /// A raw ICMP socket, for which the standard library has no type of its own.
    socket: UdpSocket,
    sequence: u16,
}

impl Hosts {
    /// Returns once the connection and the pings have their labels, in both directions.
    pub(crate) fn start(cores: Cores, case: Case) -> Result<Self> {
        let lab = Lab::build(Topology::chain(case.nodes), &std::env::current_exe()?)?;
        if let Some(settings) = case.forwarder.settings() {
            chain::start(&lab, cores, cores.forwarding, &[cores.forwarding], settings)?;
        }
        match case.forwarder {
            Forwarder::CutthruOffload => chain::wait_for_offload(&lab)?,
            // An XDP program on a veth does the same to its peer.
            Forwarder::LinuxNoTso => {
                lab["host1"].namespace().run("ethtool -K eth1 tso off")?;
            }
            _ => {}
        }
        let mut transfer = TcpTransfer::open(&lab["host1"], &lab["host2"])?;
        let mut pinger = Pinger::open(&lab)?;
        wait_until("the hosts' flows to get their labels", || {
            pinger.ping()?;
            transfer.send(10 * SEGMENT)?;
            Ok(!case.forwarder.is_cutthru() || has_labels_for_both_flows(&lab)?)
        })?;
        Ok(Self { case, cores, transfer, pinger, lab })
    }

    /// Gigabits of payload a second, every byte of which is checked.
    pub(crate) fn tcp_rate(&mut self, time: Duration) -> Result<f64> {
        let (audit, transfer) = (Audit::begin(&self.lab, self.case)?, &mut self.transfer);
        let (bytes, elapsed) = self.cores.on_forwarding(|| {
            // After a pause, TCP starts slowly again.
            transfer.send(TCP_STEP)?;
            let (before, start) = (transfer.verified(), Instant::now());
            transfer.send(TCP_STEP)?;
            while start.elapsed() < time {
                transfer.send(TCP_STEP)?;
            }
            Ok((transfer.verified() - before, start.elapsed()))
        })?;
        let segment = if self.case.forwarder == Forwarder::Linux { TSO_SEGMENT } else { SEGMENT };
        audit.finish((TCP_STEP + bytes) / segment, Receiver::UntouchedHost)?;
        Ok(8.0 * bytes as f64 / elapsed.as_secs_f64() / 1e9)
    }

    /// The median of the pings in this time, in microseconds.
    pub(crate) fn round_trip(&mut self, time: Duration) -> Result<f64> {
        let (audit, pinger) = (Audit::begin(&self.lab, self.case)?, &mut self.pinger);
        let mut times = self.cores.on_forwarding(|| {
            let (mut times, start) = (Vec::new(), Instant::now());
            while times.is_empty() || start.elapsed() < time {
                thread::sleep(PING_INTERVAL);
                times.push(pinger.ping()?.as_secs_f64() * 1e6);
            }
            Ok(times)
        })?;
        audit.finish(times.len() as u64, Receiver::UntouchedHost)?;
        Ok(median(&mut times))
    }
}

impl Pinger {
    fn open(lab: &Lab) -> Result<Self> {
        let socket = UdpSocket::from(lab["host1"].namespace().enter(|| {
            let flags = SocketFlags::CLOEXEC;
            socket_with(AddressFamily::INET, SocketType::RAW, flags, Some(ipproto::ICMP))
        })?);
        socket.connect((lab["host2"].address(), 0))?;
        socket.set_read_timeout(Some(PING_TIMEOUT))?;
        Ok(Self { socket, sequence: 0 })
    }

    fn ping(&mut self) -> Result<Duration> {
        check_interrupt()?;
        self.sequence = self.sequence.wrapping_add(1);
        let mut request = [0; PING_LEN];
        request[0] = ECHO_REQUEST;
        request[6..8].copy_from_slice(&self.sequence.to_be_bytes());
        let sum = !checksum::sum(&request);
        request[2..4].copy_from_slice(&sum.to_be_bytes());

        let (mut datagram, start) = ([0; shim_atm::ipv4::HEADER_LEN + PING_LEN], Instant::now());
        self.socket.send(&request)?;
        let received = self.socket.recv(&mut datagram);
        let elapsed = start.elapsed();
        if received.as_ref().is_err_and(|error| error.kind() == ErrorKind::Interrupted) {
            check_interrupt()?;
        }
        received.context("a ping got no answer")?;
        let reply = &datagram[shim_atm::ipv4::HEADER_LEN..];
        ensure!(reply[0] == ECHO_REPLY && reply[4..] == request[4..], "a ping got a wrong answer");
        Ok(elapsed)
    }
}

/// Whether each end of each inner link holds two labels: the connection's, and the pings'.
fn has_labels_for_both_flows(lab: &Lab) -> Result<bool> {
    for node in lab.nodes() {
        let neighbours = node.neighbours()?;
        let mut adjacencies = neighbours.iter().filter(|neighbour| neighbour.state == "ESTAB");
        if adjacencies.any(|adjacency| adjacency.labels_out < Some(2)) {
            return Ok(false);
        }
    }
    Ok(true)
}
