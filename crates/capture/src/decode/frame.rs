//! One frame in words, from the outermost header inward.

use control::sfl::{self, ach, delay, loss};
use control::{config, fanp, ifmp};
use shim_atm::encapsulation::{self, LLC_SNAP};
use shim_atm::{FlowId, FlowType, Label, Mac, ethernet, ipv4};

use super::bindings::Bindings;
use super::messages;
use crate::link::{ARP, IPV6, MAX_LENGTH, MPLS_TYPES, under_mpls};
use crate::{Opaque, Packet, subframes};

/// Describes frames. Give it those of a capture in order, and it learns what their labels mean.
///
/// A description is one line, followed by a line for each element of a control message.
pub struct Decoder {
    sfl_channel_type: u16,
    bindings: Bindings,
}

impl Default for Decoder {
    fn default() -> Self {
        Self::new(config::PortConfig::default().sfl_channel_type)
    }
}

impl Decoder {
    pub fn new(sfl_channel_type: u16) -> Self {
        Self { sfl_channel_type, bindings: Bindings::default() }
    }

    /// Takes note of a binding that was made before the capture began.
    pub fn assume(&mut self, upstream: Mac, downstream: Mac, label: Label, flow: FlowId) {
        self.bindings.assume(upstream, downstream, label, flow);
    }

    pub fn describe(&mut self, packet: &Packet<'_>) -> String {
        self.describe_as(packet, None)
    }

    /// For what [`Reader::next_frame`](crate::Reader::next_frame) gives.
    pub fn describe_frame(&mut self, packet: &Packet<'_>, opaque: Option<Opaque>) -> String {
        let Some(opaque) = opaque else { return self.describe(packet) };
        let mut words = format!("{opaque}, {} bytes", packet.original_len);
        if opaque == Opaque::Aggregate {
            for (packet, opaque) in subframes(packet) {
                words = words + "\n" + &self.describe_frame(&packet, opaque);
            }
        }
        words
    }

    /// For a caller that may know which flow the frame's label stands for.
    pub fn describe_as(&mut self, packet: &Packet<'_>, flow: Option<FlowId>) -> String {
        let name = match packet.ether_type {
            Some(ethernet::IPV4) => return self.datagram(packet, packet.payload),
            Some(ethernet::LABELLED) => return self.labelled(packet, packet.payload, flow),
            Some(kind) if MPLS_TYPES.contains(&kind) => return self.mpls(packet, flow),
            Some(ARP) => "ARP".to_owned(),
            Some(IPV6) => "IPv6".to_owned(),
            Some(..=MAX_LENGTH) => "LLC".to_owned(),
            Some(0x8863 | 0x8864) => "PPPoE".to_owned(),
            Some(other) => format!("EtherType {other:#06x}"),
            None => Opaque::CutShort.to_string(),
        };
        format!("{name}, {} bytes", packet.original_len)
    }

    fn mpls(&mut self, packet: &Packet<'_>, flow: Option<FlowId>) -> String {
        let header = ethernet::header(Mac::default(), Mac::default(), ethernet::MPLS);
        if let Some(frame) = ach::Frame::parse(&[&header, packet.payload].concat()) {
            let marking = frame.sfl.map(|sfl| format!("SFL {sfl}, ")).unwrap_or_default();
            return marking + &self.associated_channel(&frame);
        }
        let Some((entry, rest)) = packet.payload.split_first_chunk() else {
            return "MPLS, cut short".to_owned();
        };
        let (label, is_bottom) = (u32::from_be_bytes(*entry) >> 12, entry[2] & 1 == 1);
        let carried = under_mpls(packet);
        let is_bound = |label: &[u8; Label::LEN]| {
            flow.or_else(|| self.bindings.flow(packet, Label::from_bytes(*label))).is_some()
        };
        // An SFL is alone on the stack, and MPLS reserves the labels below 16. A pseudowire's
        // control word looks like one of our labels.
        let inner = match (label, is_bottom, rest.first().map(|byte| byte >> 4), carried) {
            (16.., true, Some(0), _)
                if carried.is_err() || rest.first_chunk().is_some_and(is_bound) =>
            {
                self.labelled(packet, rest, flow)
            }
            (16.., true, Some(4), Ok(inner)) if inner.payload.len() == rest.len() => {
                self.datagram(packet, rest)
            }
            (.., Ok(inner)) => return format!("MPLS label {label}: {}", self.describe(&inner)),
            _ => return format!("MPLS label {label}, {} bytes", packet.original_len),
        };
        format!("SFL {label}, {inner}")
    }

    fn associated_channel(&self, frame: &ach::Frame<'_>) -> String {
        let (name, words) = match frame.channel_type {
            kind if kind == self.sfl_channel_type => {
                ("SFL control", sfl::message::Message::parse(frame.payload).map(messages::sfl))
            }
            loss::CHANNEL_TYPE => ("loss", loss::Message::parse(frame.payload).map(messages::loss)),
            delay::CHANNEL_TYPE => {
                ("delay", delay::Message::parse(frame.payload).map(messages::delay))
            }
            kind => {
                return format!("associated channel {kind:#06x}, {} bytes", frame.payload.len());
            }
        };
        format!("{name} {}", words.unwrap_or_else(invalid))
    }

    fn labelled(&mut self, packet: &Packet<'_>, bytes: &[u8], flow: Option<FlowId>) -> String {
        let Some((label, payload)) = bytes.split_first_chunk() else {
            return "labelled frame, cut short".to_owned();
        };
        let label = Label::from_bytes(*label);
        if label == Label::DEFAULT_CHANNEL {
            return match payload.strip_prefix(&LLC_SNAP) {
                Some(datagram) => format!("label {label}: {}", self.datagram(packet, datagram)),
                None => format!("label {label}: the LLC/SNAP prefix is missing"),
            };
        }
        let Some(flow) = flow.or_else(|| self.bindings.flow(packet, label)) else {
            let len = payload.len() + uncaptured(packet);
            return format!("label {label}: no binding known, {len} bytes");
        };
        let mut datagram = vec![0; encapsulation::bytes_saved(flow.kind())];
        datagram.extend(payload);
        let inner = match encapsulation::expand(&flow, &mut datagram) {
            Ok(()) => self.datagram(packet, &datagram),
            Err(encapsulation::Error::Truncated) => format!("{flow}, cut short"),
            Err(encapsulation::Error::Checksum) => {
                format!("the header checksum does not fit its binding, {flow}")
            }
        };
        format!("label {label} type {}: {inner}", flow.kind() as u8)
    }

    fn datagram(&mut self, packet: &Packet<'_>, bytes: &[u8]) -> String {
        let Some((header, flow)) = ipv4::Header::new(bytes).zip(FlowId::narrowest(bytes)) else {
            return "IPv4, cut short".to_owned();
        };
        let on_wire = bytes.len() + uncaptured(packet);
        // Segmentation offload may leave Total Length for the NIC to fill in.
        let len = if header.total_len() == 0 { on_wire } else { header.total_len() };
        if header.version() != 4 || !(ipv4::HEADER_LEN..=len).contains(&header.header_len()) {
            return format!("IPv4 with an invalid header, {on_wire} bytes");
        }
        let data = bytes.get(header.header_len()..len).filter(|_| !header.is_fragment());
        let (source, destination) = (header.source(), header.destination());
        match (header.protocol(), data) {
            (ipv4::IFMP, Some(data)) => {
                let words = ifmp::message::Message::parse(source, destination, data)
                    .inspect(|message| self.bindings.learn(packet, header, message))
                    .map_or_else(invalid, messages::ifmp);
                format!("IFMP {source} > {destination} {words}")
            }
            (ipv4::FANP, Some(data)) => {
                let words =
                    fanp::message::Message::parse(data).map_or_else(invalid, messages::fanp);
                format!("FANP {source} > {destination} {words}")
            }
            (protocol, _) => {
                let remark = match protocol {
                    _ if len > on_wire => ", cut short",
                    _ if header.is_fragment() => ", a fragment",
                    ipv4::IFMP | ipv4::FANP => ", not captured in full",
                    _ => "",
                };
                format!("{}, {len} bytes{remark}", conversation(protocol, flow))
            }
        }
    }
}

/// A Type 2 flow does not name its protocol.
fn conversation(protocol: u8, flow: FlowId) -> String {
    let name = match protocol {
        _ if flow.kind() == FlowType::Type1 => return flow.to_string(),
        ipv4::ICMP => "icmp",
        ipv4::TCP => "tcp",
        ipv4::UDP => "udp",
        ipv4::IFMP => "IFMP",
        ipv4::FANP => "FANP",
        _ => return format!("protocol {protocol} {flow}"),
    };
    format!("{name} {flow}")
}

/// The bytes that a short snap length left out.
fn uncaptured(packet: &Packet<'_>) -> usize {
    packet.original_len.saturating_sub(packet.payload.len())
}

fn invalid(error: impl std::error::Error) -> String {
    format!("invalid: {error}")
}
