//! One frame in words, from the outermost header inward.

use control::sfl::{self, ach, delay, loss};
use control::{config, fanp, ifmp};
use shim_atm::{FlowId, FlowType, Framing, Label, Mac, encapsulation, ethernet, ipv4};

use super::bindings::Bindings;
use super::comment::noted_flow;
use super::description::{Description, Flow};
use super::labelled::{rebuild, under_sfl};
use super::messages;
use crate::link::{ARP, IPV6, MAX_LENGTH, MPLS_TYPES, under_mpls};
use crate::{Opaque, Packet, Record, subframes};

/// Describes frames. Give it those of a capture in order, and it learns what their labels mean.
///
/// A description is one line, followed by a line for each element of a control message.
pub struct Decoder {
    sfl_channel_type: u16,
    bindings: Bindings,
    /// What has been found so far in the frame that is being described.
    found: Description,
}

impl Default for Decoder {
    fn default() -> Self {
        Self::new(config::PortConfig::default().sfl_channel_type)
    }
}

impl Decoder {
    pub fn new(sfl_channel_type: u16) -> Self {
        Self { sfl_channel_type, bindings: Bindings::default(), found: Description::default() }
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

    /// As [`Self::describe_frame`], for programs too. A comment by `lab capture` explains a label.
    #[doc(hidden)]
    pub fn describe_record(&mut self, record: &Record<'_>) -> Description {
        self.found = Description { kind: "other", ..Description::default() };
        let text = match record.opaque {
            None => self.describe_as(&record.packet, noted_flow(record.comment)),
            opaque => self.describe_frame(&record.packet, opaque),
        };
        Description { text, ..std::mem::take(&mut self.found) }
    }

    /// For a caller that may know which flow the frame's label stands for.
    pub fn describe_as(&mut self, packet: &Packet<'_>, flow: Option<FlowId>) -> String {
        if let Some(framing) = packet.ether_type.and_then(|kind| Framing::of(kind, packet.payload))
        {
            return self.labelled(packet, framing, flow);
        }
        let name = match packet.ether_type {
            Some(ethernet::IPV4) => return self.datagram(packet, packet.payload),
            Some(kind) if MPLS_TYPES.contains(&kind) => return self.mpls(packet, flow),
            Some(ARP) => {
                self.found.kind = "arp";
                "ARP".to_owned()
            }
            Some(IPV6) => {
                self.found.kind = "ipv6";
                "IPv6".to_owned()
            }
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
            self.found.sfl = frame.sfl;
            let marking = frame.sfl.map(|sfl| format!("SFL {sfl}, ")).unwrap_or_default();
            return marking + &self.associated_channel(&frame);
        }
        let is_bound = |label| flow.or_else(|| self.bindings.flow(packet, label)).is_some();
        if let Some((sfl, inner)) = under_sfl(packet, is_bound) {
            self.found.sfl = Some(sfl);
            return format!("SFL {sfl}, {}", self.describe_as(&inner, flow));
        }
        let Some(entry) = packet.payload.first_chunk() else {
            return "MPLS, cut short".to_owned();
        };
        let label = u32::from_be_bytes(*entry) >> 12;
        match under_mpls(packet) {
            Ok(inner) => format!("MPLS label {label}: {}", self.describe(&inner)),
            Err(_) => format!("MPLS label {label}, {} bytes", packet.original_len),
        }
    }

    fn associated_channel(&mut self, frame: &ach::Frame<'_>) -> String {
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
        let kind = if name == "SFL control" { "sfl" } else { name };
        format!("{name} {}", self.control_message(kind, words))
    }

    /// Notes a message's name, which is how its words begin.
    fn control_message(
        &mut self,
        kind: &'static str,
        words: Result<String, impl std::error::Error>,
    ) -> String {
        self.found.kind = kind;
        let name = words.as_ref().ok().and_then(|words| words.split(',').next());
        self.found.message = name.map(str::to_owned);
        words.unwrap_or_else(|error| format!("invalid: {error}"))
    }

    fn labelled(&mut self, packet: &Packet<'_>, framing: Framing, flow: Option<FlowId>) -> String {
        let body = packet.payload;
        self.found.framing = Some(framing.name());
        let Some(label) = framing.label(body) else {
            return "labelled frame, cut short".to_owned();
        };
        self.found.label = Some(label.to_string());
        let prefix = if framing == Framing::Ipv4 { "IPv4-framed label" } else { "label" };
        if label == Label::DEFAULT_CHANNEL {
            return match framing.default_datagram(body) {
                Some(datagram) => format!("{prefix} {label}: {}", self.datagram(packet, datagram)),
                None => format!("{prefix} {label}: the LLC/SNAP prefix is missing"),
            };
        }
        let Some(flow) = flow.or_else(|| self.bindings.flow(packet, label)) else {
            let label_len = if framing == Framing::Ipv4 { 0 } else { Label::LEN };
            let len = body.len() - label_len + uncaptured(packet);
            return format!("{prefix} {label}: no binding known, {len} bytes");
        };
        self.found.flow.kind = Some(flow.kind() as u8);
        let inner = match rebuild(framing, &flow, body, &mut Vec::new()) {
            Ok(datagram) => self.datagram(packet, datagram),
            Err(encapsulation::Error::Truncated) => format!("{flow}, cut short"),
            Err(encapsulation::Error::Checksum) => {
                format!("the header checksum does not fit its binding, {flow}")
            }
        };
        format!("{prefix} {label} type {}: {inner}", flow.kind() as u8)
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
        let label_type = self.found.flow.kind;
        self.found.flow = Flow::from(flow);
        self.found.flow.kind = label_type;
        self.found.flow.protocol = Some(header.protocol());
        (self.found.kind, self.found.bytes) = ("ipv4", Some(len));
        let data = bytes.get(header.header_len()..len).filter(|_| !header.is_fragment());
        let (source, destination) = (header.source(), header.destination());
        match (header.protocol(), data) {
            (ipv4::IFMP, Some(data)) => {
                let message = ifmp::message::Message::parse(source, destination, data);
                if let Ok(message) = &message {
                    self.bindings.learn(packet, header, message);
                    self.found.elements =
                        messages::elements_of(message).iter().map(Into::into).collect();
                }
                let words = self.control_message("ifmp", message.map(messages::ifmp));
                format!("IFMP {source} > {destination} {words}")
            }
            (ipv4::FANP, Some(data)) => {
                let words = fanp::message::Message::parse(data).map(messages::fanp);
                format!("FANP {source} > {destination} {}", self.control_message("fanp", words))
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
