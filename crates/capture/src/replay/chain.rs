//! Sends datagrams through the nodes' engines, in batches and in place, and counts what happens.

use std::time::Duration;

use anyhow::ensure;
use control::Time;
use control::config::Config;
use dataplane::memory::{Exit, Memory};
use dataplane::{BATCH, Frame};
use serde::Serialize;
use shim_atm::ipv4::{self, Header};
use shim_atm::{Framing, Label, encapsulation, ethernet};

use super::bursts::Bursts;
use super::datagram::{Datagram, Summary};
use super::network::{IN, Network, OUT, mac, model_port};

/// The nodes see a whole batch at the time of its first packet.
const BATCH_SPAN: Duration = Duration::from_millis(10);
/// An engine reads no more of a datagram than a header and two ports.
const HEADERS_LEN: usize = ipv4::HEADER_LEN + 4;

pub(super) struct Chain<R> {
    network: Network,
    framing: Framing,
    memory: Memory,
    frames: Vec<Frame>,
    /// One for each frame.
    in_flight_packets: Vec<InFlight>,
    started: Time,
    bursts: Bursts,
    totals: Totals,
    receiver: R,
}

/// The host at the end of a chain.
pub(super) trait Receiver {
    /// If not, only the headers are copied into the frames.
    fn needs_payloads(&self) -> bool;
    fn receive(&mut self, delivery: Delivery<'_>) -> anyhow::Result<()>;
}

pub(super) struct Delivery<'a> {
    pub(super) summary: &'a Summary,
    pub(super) switched: bool,
    pub(super) frame: &'a [u8],
    /// What was captured beyond the largest Total Length.
    pub(super) excess: &'a [u8],
}

/// Bytes are those of IP datagrams. Labels and savings are those of one link.
#[derive(Clone, Copy, Debug, Default, Serialize)]
pub(super) struct Totals {
    pub(super) forwarded: u64,
    pub(super) bytes: u64,
    pub(super) switched_packets: u64,
    pub(super) switched_bytes: u64,
    /// Net of the labels, so Type 0 and the `atm` default channel count against it.
    pub(super) header_bytes_saved: i64,
    pub(super) flows_set_up: u64,
    pub(super) peak_set_ups_per_second: u64,
    pub(super) peak_labels: usize,
    pub(super) label_shortages: u64,
    pub(super) candidates_evicted: u64,
}

struct InFlight {
    summary: Summary,
    /// It has had its own flow's label on every link so far, so no node in between has routed it.
    switched: bool,
    excess: Vec<u8>,
}

impl<R: Receiver> Chain<R> {
    pub(super) fn new(config: &Config, hops: u8, receiver: R) -> anyhow::Result<Self> {
        Ok(Self {
            network: Network::new(config, hops)?,
            framing: model_port(config).map(|port| port.framing).unwrap_or_default(),
            memory: Memory::default(),
            frames: Vec::new(),
            in_flight_packets: Vec::new(),
            started: Time::ZERO,
            bursts: Bursts::new(),
            totals: Totals::default(),
            receiver,
        })
    }

    #[inline]
    pub(super) fn send(&mut self, datagram: &Datagram<'_>, now: Time) -> anyhow::Result<()> {
        if self.frames.len() == BATCH || now >= self.started + BATCH_SPAN {
            self.run_batch()?;
        }
        while !self.bursts.join(datagram.summary.flow_hash, now) {
            self.run_batch()?;
        }
        if self.frames.is_empty() {
            self.started = now;
        }
        self.load(datagram);
        Ok(())
    }

    pub(super) fn finish(mut self) -> anyhow::Result<(Totals, R)> {
        self.run_batch()?;
        let totals = Totals {
            flows_set_up: self.network.labels.set_ups,
            peak_set_ups_per_second: self.network.labels.peak_set_ups_per_second,
            peak_labels: self.network.labels.peak,
            label_shortages: self.network.label_shortages(),
            candidates_evicted: self.network.candidates_evicted(),
            ..self.totals
        };
        Ok((totals, self.receiver))
    }

    #[inline]
    fn load(&mut self, datagram: &Datagram<'_>) {
        let (summary, total_len) = (datagram.summary, datagram.summary.total_len());
        let frame = self.memory.allocate(ethernet::HEADER_LEN + total_len);
        let (link_header, body) = self.memory.bytes_mut(&frame).split_at_mut(ethernet::HEADER_LEN);
        link_header.copy_from_slice(&ethernet::header(mac(1, IN), mac(0, OUT), ethernet::IPV4));
        let mut excess = Vec::new();
        if self.receiver.needs_payloads() {
            datagram.copy_to(body);
            excess.extend(datagram.captured.iter().skip(total_len));
        } else {
            datagram.copy_to(&mut body[..HEADERS_LEN.min(total_len)]);
        }
        self.frames.push(frame);
        self.in_flight_packets.push(InFlight {
            summary,
            switched: self.network.switches.len() > 1,
            excess,
        });
    }

    fn run_batch(&mut self) -> anyhow::Result<()> {
        self.network.advance(self.started);
        let mut reported = false;
        for index in 0..self.network.switches.len() {
            if index > 0 {
                self.cross_link(index == 1);
            }
            self.pass_node(index)?;
            for report in self.memory.reports.drain(..) {
                self.network.handle_report(index, report);
                reported = true;
            }
        }
        if reported {
            self.network.settle();
        }
        self.deliver()
    }

    fn pass_node(&mut self, index: usize) -> anyhow::Result<()> {
        let (now, station) = (self.network.now(), index as u8 + 1);
        self.network.switches[index].engine.process(IN, &mut self.frames, &mut self.memory, now);
        let mut sent = std::mem::take(&mut self.memory.sent);
        for (exit, frame) in sent.drain(..) {
            if exit != Exit::Port(OUT) {
                forward_as_linux(self.memory.bytes_mut(&frame), station);
            }
            self.frames.push(frame);
        }
        self.memory.sent = sent;
        ensure!(
            self.frames.len() == self.in_flight_packets.len(),
            "node {station} lost a valid datagram"
        );
        Ok(())
    }

    /// Each encapsulation has its own length, which tells the type of a frame's label.
    fn cross_link(&mut self, is_first: bool) {
        for (frame, in_flight) in self.frames.iter().zip(&mut self.in_flight_packets) {
            let plain = ethernet::HEADER_LEN + in_flight.summary.total_len();
            let own_label =
                plain + Label::LEN - encapsulation::bytes_saved(in_flight.summary.flow.kind());
            in_flight.switched &= frame.size() == own_label;
            if is_first {
                let saved = plain as i64 - frame.size() as i64;
                self.totals.header_bytes_saved += match self.framing {
                    Framing::EtherType => saved,
                    // A labelled frame is as long as its datagram.
                    Framing::Ipv4 => saved.min(0),
                };
            }
        }
    }

    fn deliver(&mut self) -> anyhow::Result<()> {
        for (frame, in_flight) in self.frames.drain(..).zip(&self.in_flight_packets) {
            let (summary, switched) = (&in_flight.summary, in_flight.switched);
            self.totals.forwarded += 1;
            self.totals.bytes += summary.len as u64;
            if switched {
                self.totals.switched_packets += 1;
                self.totals.switched_bytes += summary.len as u64;
                self.bursts.note_switched(summary.flow_hash, self.started);
            }
            let (frame, excess) = (self.memory.bytes(&frame), &in_flight.excess[..]);
            self.receiver.receive(Delivery { summary, switched, frame, excess })?;
        }
        self.in_flight_packets.clear();
        self.memory.clear();
        self.bursts.end_batch();
        Ok(())
    }
}

/// For the datagrams that an engine leaves to Linux: those with options, IFMP and FANP.
#[cold]
fn forward_as_linux(frame: &mut [u8], station: u8) {
    let (link_header, datagram) = frame.split_at_mut(ethernet::HEADER_LEN);
    let onward = ethernet::header(mac(station + 1, IN), mac(station, OUT), ethernet::IPV4);
    link_header.copy_from_slice(&onward);
    if let Some(header) = datagram.first_chunk_mut() {
        ipv4::set_ttl(header, Header(header).ttl().saturating_sub(1));
    }
}

#[cfg(test)]
mod tests {
    use std::net::Ipv4Addr;

    use dataplane::Counter;

    use super::super::datagram::Admission;
    use super::super::sweep::Discard;
    use super::*;
    use crate::Packet;

    /// Type 2 labels that also carry TCP and UDP are the hard case: those are popped.
    #[test]
    fn switched_is_what_the_middle_engine_swapped() {
        for flow_type in [1, 2] {
            let mut config = Config::default();
            config.policy.flow_type = flow_type;
            let admission = Admission::new(&config, 3, false);
            let mut chain = Chain::new(&config, 3, Discard).unwrap();
            let mut rng = fastrand::Rng::with_seed(1);
            for step in 0..5000 {
                let protocol = [ipv4::ICMP, ipv4::TCP, ipv4::UDP][rng.usize(..3)];
                let source = Ipv4Addr::new(10, 0, 0, rng.u8(..8));
                let header = ipv4::header(source, Ipv4Addr::new(10, 0, 1, 1), protocol, 64, 24);
                let payload = &[&header[..], &[0, rng.u8(50..56), 0, 80]].concat();
                let ether_type = Some(ethernet::IPV4);
                let packet = Packet { ether_type, payload, original_len: 24, ..Packet::default() };
                chain.send(&admission.admit(&packet).unwrap(), Time::from_millis(step)).unwrap();
            }
            chain.run_batch().unwrap();
            let swapped = chain.network.switches[1].engine.counters()[Counter::Swapped];
            assert!(swapped > 3000, "only {swapped} were swapped");
            assert_eq!(chain.totals.switched_packets, swapped);
        }
    }
}
