//! One frame in words, from the outermost header inward.

use control::sfl::{self, ach, delay, loss};
use control::{config, fanp, ifmp};
use shim_atm::encapsulation::{self, LLC_SNAP};
use shim_atm::{FlowId, FlowType, Label, Mac, ethernet, ipv4};

use super::bindings::Bindings;
use super::messages;
use crate::Packet;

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

    pub fn describe(&mut self, packet: &Packet<'_>) -> String {
        self.describe_as(packet, None)
    }

    /// For a caller that may know which flow the frame's label stands for.
    pub fn describe_as(&mut self, packet: &Packet<'_>, flow: Option<FlowId>) -> String {
        let name = match packet.ether_type {
            Some(ethernet::IPV4) => return self.datagram(packet, packet.payload),
            Some(ethernet::LABELLED) => return self.labelled(packet, packet.payload, flow),
            Some(ethernet::MPLS) => return self.mpls(packet, flow),
            Some(0x0806) => "ARP".to_owned(),
            Some(0x86DD) => "IPv6".to_owned(),
            Some(..=1500) => "LLC".to_owned(),
            Some(other) => format!("EtherType {other:#06x}"),
            None => "unreadable link header".to_owned(),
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
        // MPLS reserves the labels below 16.
        let inner = match (label, is_bottom, rest.first().map(|byte| byte >> 4)) {
            (16.., true, Some(4)) => self.datagram(packet, rest),
            (16.., true, Some(0)) => self.labelled(packet, rest, flow),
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
