//! Steady UDP and captures, which are sent through a raw socket and counted as they arrive.
//!
//! A datagram's Identification names the interval in which it was sent. So loss is exact, and is
//! charged to the time at which it happened.

use std::collections::HashMap;
use std::io::{ErrorKind, Read};
use std::net::{Ipv4Addr, SocketAddrV4, UdpSocket};
use std::os::fd::OwnedFd;
use std::path::Path;

use anyhow::{Context, Result};
use capture::replay::Datagrams;
use config::scenario::{Scenario, Traffic, TrafficKind};
use dataplane::sys::{Instruction, PacketSocket};
use diagnostics::UsageError;
use ipnet::Ipv4Subnets;
use rustix::net::{self, AddressFamily, SendFlags, SocketFlags, SocketType, ipproto};
use shim_atm::ethernet;
use shim_atm::ipv4::{self, Header, field};

use super::meter::{Count, INTERVAL, Meter, PATIENCE, Task};
use crate::topology::spare_addresses;
use crate::{Lab, Member};

/// Each section of traffic has its own destination port, from this one up.
const FIRST_PORT: u16 = 9000;
const FIRST_SOURCE_PORT: u16 = 1024;
const TTL: u8 = 255;
const FRAGMENT_OFFSET: u16 = 0x1FFF;
/// The seconds past its end for which a sender may catch up.
const GRACE: f64 = 0.2;
/// Enough of a frame for its ports, after any IP options.
const SNAP_LEN: usize = 96;
/// A captured datagram is left out if its TTL would not carry it across the lab, or this far.
const LONGEST_PATH: usize = 16;

/// Opens each capture, so that a faulty one is found before a lab is built.
pub fn check_captures(scenario: &Scenario) -> Result<(), UsageError> {
    for traffic in &scenario.traffic {
        let TrafficKind::Capture { file, place } = &traffic.kind else { continue };
        let first =
            open_capture(file, scenario).and_then(|mut datagrams| datagrams.read(&mut vec![]));
        let file = file.display();
        return Err(UsageError(match first {
            Ok(Some(_)) => continue,
            Ok(None) => format!(
                "{place}: {file} has no datagram that a router would forward; `cutthru replay` says why"
            ),
            Err(capture::Error::Io(error)) if error.kind() == ErrorKind::NotFound => {
                format!("{place}: there is no {file}; give its path from the lab file's directory")
            }
            Err(error) => format!("{place}: cannot read {file}: {error}"),
        }));
    }
    Ok(())
}

/// Sends the UDP or the capture that is section `index` of the scenario's traffic.
pub(super) fn sender<'a>(
    lab: &Lab,
    scenario: &'a Scenario,
    index: usize,
    mut random: fastrand::Rng,
    meter: &'a Meter,
) -> Result<Task<'a>> {
    let traffic = &scenario.traffic[index];
    let (from, to) = (&lab[&traffic.from], &lab[&traffic.to]);
    let socket = from.namespace().enter(|| {
        net::socket_with(
            AddressFamily::INET,
            SocketType::RAW,
            SocketFlags::CLOEXEC,
            Some(ipproto::RAW),
        )
    })?;
    let (source, destination) = (from.address(), to.address());
    let sender = Sender { socket, destination, traffic, meter };
    match traffic.kind {
        TrafficKind::Udp { packets_per_second, flows, size } => {
            let port = FIRST_PORT + index as u16;
            // Nothing reads this socket. It keeps the host from answering with ICMP errors.
            let sink = to.namespace().enter(|| UdpSocket::bind((destination, port)))?;
            let header = ipv4::header(source, destination, ipv4::UDP, TTL, size);
            let mut numbers = (0u64..).map(|number| number as f64);
            Ok(Box::new(move || {
                let _sink = sink;
                sender.send(|datagram| {
                    let source_port = FIRST_SOURCE_PORT + random.u16(..flows);
                    let udp = [source_port, port, size - ipv4::HEADER_LEN as u16, 0];
                    datagram.clear();
                    datagram.extend(header);
                    datagram.extend(udp.map(u16::to_be_bytes).as_flattened());
                    datagram.resize(size.into(), 0);
                    Ok(numbers.next().map(|number| number / packets_per_second))
                })
            }))
        }
        TrafficKind::Capture { ref file, .. } => {
            let mut datagrams = open_capture(file, scenario)?;
            let mut sources = Sources::new(scenario, index);
            let mtu = scenario.links.iter().map(|link| link.mtu).min().unwrap_or(u16::MAX);
            // The host's answers to those addresses would be traffic that the capture lacks.
            let [first, last] = spare_addresses(scenario.links.len());
            let route = |prefix| format!("route replace blackhole {prefix}\n");
            to.namespace().ip(&Ipv4Subnets::new(first, last, 0).map(route).collect::<String>())?;
            Ok(Box::new(move || {
                sender.send(|datagram| {
                    let time = datagrams.read(datagram);
                    let time = time.with_context(|| format!("cannot read {}", file.display()))?;
                    if time.is_some() {
                        datagram.truncate(mtu.into());
                        sources.readdress(datagram, destination);
                    }
                    Ok(time.map(|time| time.as_secs_f64()))
                })
            }))
        }
        TrafficKind::Tcp { .. } => unreachable!("TCP has a task of its own"),
    }
}

/// Counts the experiment's datagrams that reach this host.
pub(super) fn receiver<'a>(
    host: &Member,
    scenario: &Scenario,
    meter: &'a Meter,
) -> Result<Task<'a>> {
    let [first_spare, _] = spare_addresses(scenario.links.len());
    let socket = host.namespace().enter(|| PacketSocket::open(0, &filter(first_spare)))?;
    let (address, ports) = (host.address(), FIRST_PORT..FIRST_PORT + scenario.traffic.len() as u16);
    // Returns the interval in which a datagram was sent, unless it is a later fragment of one that
    // a node had to divide, and its length.
    let recognise = move |frame: &[u8]| {
        let word = |bytes: &[u8], at| Some(u16::from_be_bytes(*bytes.get(at..)?.first_chunk()?));
        let ether_type = word(frame, ethernet::field::ETHER_TYPE.start)?;
        let datagram = &frame[ethernet::HEADER_LEN..];
        let is_plain = ether_type == ethernet::IPV4;
        let header = Header::new(datagram).filter(|ip| is_plain && ip.destination() == address)?;
        let interval = word(datagram, field::IDENTIFICATION.start)?.checked_sub(1).map(usize::from);
        if header.source() >= first_spare {
            Some((interval, header.total_len()))
        } else if word(datagram, field::FLAGS_OFFSET.start)? & FRAGMENT_OFFSET != 0 {
            Some((None, header.total_len().saturating_sub(header.header_len())))
        } else {
            let port = word(datagram, header.header_len() + 2)?;
            ports.contains(&port).then_some((interval, header.total_len()))
        }
    };
    Ok(Box::new(move || {
        let mut frame = [0; SNAP_LEN];
        loop {
            // What is waiting in the socket at the end has arrived, and must be counted.
            let len = match socket.receive(&mut frame, PATIENCE) {
                Ok(len) => len,
                Err(error)
                    if !matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::Interrupted) =>
                {
                    return Err(error).context("cannot count datagrams");
                }
                Err(_) if meter.is_over() => return Ok(None),
                Err(_) => continue,
            };
            match recognise(&frame[..len]) {
                Some((sent_in, bytes)) => {
                    sent_in.inspect(|&interval| meter.add(interval, Count::DatagramsArrived, 1));
                    meter.add(meter.interval(), Count::BytesArrived, bytes);
                }
                None if meter.is_over() => return Ok(None),
                None => {}
            }
        }
    }))
}

struct Sender<'a> {
    socket: OwnedFd,
    destination: Ipv4Addr,
    traffic: &'a Traffic,
    meter: &'a Meter,
}

impl Sender<'_> {
    /// `next` fills in a datagram, and returns the seconds after the beginning at which it is due.
    fn send(
        &self,
        mut next: impl FnMut(&mut Vec<u8>) -> Result<Option<f64>>,
    ) -> Result<Option<String>> {
        let Self { traffic: Traffic { from, to, begin, end, .. }, meter, .. } = self;
        let mut datagram = Vec::new();
        let mut lateness = 0.0f64;
        while let Some(due) = next(&mut datagram)?.map(|time| begin + time).filter(|due| due < end)
        {
            if !meter.sleep_until(due) {
                break;
            }
            let now = meter.now();
            lateness = lateness.max(now - due);
            // A sender that is only a moment late still sends all, so that one seed gives one count.
            if now > end + GRACE {
                break;
            }
            let interval = ((now / INTERVAL) as usize).min(meter.intervals() - 1);
            // Linux fills in the length and the checksum, and would replace an Identification of 0.
            datagram[field::IDENTIFICATION].copy_from_slice(&(interval as u16 + 1).to_be_bytes());
            meter.add(interval, Count::DatagramsSent, 1);
            // What the host cannot send, as when its link is cut, is lost like any other datagram.
            let address = SocketAddrV4::new(self.destination, 0);
            let _ = net::sendto(&self.socket, &datagram, SendFlags::DONTWAIT, &address);
        }
        Ok((lateness > INTERVAL).then(|| {
            format!("{from} fell {lateness:.1} s behind in sending to {to}; the machine is too slow for this traffic")
        }))
    }
}

/// Gives each pair of addresses in a capture a source of its own, so that its flows stay apart
/// although they all go to one host.
struct Sources {
    first: u32,
    count: usize,
    by_pair: HashMap<[u8; 8], Ipv4Addr>,
}

impl Sources {
    /// The sections of traffic divide the lab's spare addresses among them.
    fn new(scenario: &Scenario, index: usize) -> Self {
        let [first, last] = spare_addresses(scenario.links.len()).map(Ipv4Addr::to_bits);
        let is_capture = |traffic: &&Traffic| matches!(traffic.kind, TrafficKind::Capture { .. });
        let captures = |traffic: &[Traffic]| traffic.iter().filter(is_capture).count();
        let count = (last - first) as usize / captures(&scenario.traffic);
        let first = first + (captures(&scenario.traffic[..index]) * count) as u32;
        Self { first, count, by_pair: HashMap::new() }
    }

    /// The checksums of TCP and UDP are left wrong, so the receiving host takes no datagram for real.
    fn readdress(&mut self, datagram: &mut [u8], destination: Ipv4Addr) {
        let addresses = &mut datagram[field::SOURCE.start..field::DESTINATION.end];
        let Some(pair) = addresses.first_chunk().copied() else { return };
        let unused = Ipv4Addr::from_bits(self.first + (self.by_pair.len() % self.count) as u32);
        let source = *self.by_pair.entry(pair).or_insert(unused);
        addresses.copy_from_slice([source.octets(), destination.octets()].as_flattened());
    }
}

fn open_capture(
    file: &Path,
    scenario: &Scenario,
) -> Result<Datagrams<Box<dyn Read + Send>>, capture::Error> {
    let hops = scenario.network.nodes.len().min(LONGEST_PATH);
    Ok(Datagrams::new(capture::open(file)?, hops as u8))
}

/// Classic BPF that accepts UDP and the sources of captures, so that bulk TCP cannot fill the socket.
fn filter(first_spare: Ipv4Addr) -> [Instruction; 6] {
    use libc::{BPF_ABS, BPF_B, BPF_JEQ, BPF_JGE, BPF_JMP, BPF_LD, BPF_RET, BPF_W};
    let step = |code: u32, k, jt, jf| Instruction { code: code as u16, jt, jf, k };
    let load = |size, at| step(BPF_LD | size | BPF_ABS, (ethernet::HEADER_LEN + at) as u32, 0, 0);
    [
        load(BPF_W, field::SOURCE.start),
        step(BPF_JMP | BPF_JGE, first_spare.to_bits(), 2, 0),
        load(BPF_B, field::PROTOCOL),
        step(BPF_JMP | BPF_JEQ, ipv4::UDP.into(), 0, 1),
        step(BPF_RET, SNAP_LEN as u32, 0, 0),
        step(BPF_RET, 0, 0, 0),
    ]
}
