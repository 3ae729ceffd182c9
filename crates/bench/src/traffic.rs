//! The test traffic: numbered UDP flows, in several mixes of sizes.

use std::fmt;
use std::net::Ipv4Addr;

use dataplane::rig::TEST_PORTS;
use shim_atm::framing::LEAD;
use shim_atm::{FlowId, FlowType, Framing, Label, Mac, OutLabel, ethernet, ipv4};

const SOURCE_PORTS: std::ops::Range<u16> = 1024..61024;
pub const MAX_FLOWS: u32 = 60_000 * (TEST_PORTS.end - TEST_PORTS.start) as u32;

/// A mix of packet sizes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum Size {
    /// Ethernet's smallest frame
    #[value(name = "64")]
    Small,
    /// Datagrams of 46, 576 and 1500 bytes, as 7 to 4 to 1
    Imix,
    /// Datagrams of 1500 bytes
    #[value(name = "1500")]
    Large,
    /// Datagrams of 1200 bytes, as QUIC sends
    #[value(name = "1200")]
    Medium,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Workload {
    pub(crate) size: Size,
    pub(crate) flows: usize,
    pub(crate) payload: Payload,
    /// Each core has a loop of its own, with half of the flows.
    pub(crate) on_both_cores: bool,
}

/// What follows the UDP header. Random bytes are what encrypted traffic looks like.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Payload {
    Random,
    Zeros,
}

/// Flows between two hosts, which differ in their ports.
#[derive(Clone, Copy, Debug)]
pub struct Stream {
    pub source_mac: Mac,
    pub destination_mac: Mac,
    pub source: Ipv4Addr,
    pub destination: Ipv4Addr,
}

impl Size {
    /// The lengths of its datagrams, ascending.
    pub fn lengths(self) -> &'static [usize] {
        match self {
            Self::Small => &[46],
            Self::Imix => &[46, 576, 1500],
            Self::Medium => &[1200],
            Self::Large => &[1500],
        }
    }

    /// The length of the datagram with this number.
    pub fn length(self, number: usize) -> usize {
        const IMIX: [usize; 12] = [0, 1, 0, 0, 1, 0, 2, 0, 1, 0, 0, 1];
        self.lengths()[if self == Self::Imix { IMIX[number % IMIX.len()] } else { 0 }]
    }
}

impl Workload {
    pub(crate) fn new(size: Size, flows: usize) -> Self {
        Self { size, flows, payload: Payload::Random, on_both_cores: false }
    }
}

impl Payload {
    /// The same seed gives the same bytes.
    pub(crate) fn bytes(self, seed: usize, len: usize) -> Vec<u8> {
        let mut bytes = vec![0; len];
        if self == Self::Random {
            fastrand::Rng::with_seed(seed as u64).fill(&mut bytes);
        }
        bytes
    }
}

impl Stream {
    /// What comes before the payload.
    pub const HEADERS: usize = ethernet::HEADER_LEN + ipv4::HEADER_LEN + 8;

    /// The UDP checksum is zero: there is none.
    pub fn headers(&self, flow: usize, datagram_len: usize) -> [u8; Self::HEADERS] {
        let source_port = SOURCE_PORTS.start + (flow % SOURCE_PORTS.len()) as u16;
        let destination_port = TEST_PORTS.start + (flow / SOURCE_PORTS.len()) as u16;
        let udp = [source_port, destination_port, (datagram_len - ipv4::HEADER_LEN) as u16, 0];
        let mut headers = [0; Self::HEADERS];
        headers[..14].copy_from_slice(&ethernet::header(
            self.destination_mac,
            self.source_mac,
            ethernet::IPV4,
        ));
        headers[14..34].copy_from_slice(&ipv4::header(
            self.source,
            self.destination,
            ipv4::UDP,
            64,
            datagram_len as u16,
        ));
        headers[34..].copy_from_slice(udp.map(u16::to_be_bytes).as_flattened());
        headers
    }

    pub fn flow_id(&self, flow: usize) -> FlowId {
        let headers = self.headers(flow, 46);
        FlowId::narrowest(&headers[ethernet::HEADER_LEN..]).expect("the headers are whole")
    }

    /// The whole frame, with a payload of zeros: plain, or as Flow Type 1 if there is a label.
    pub fn frame(&self, flow: usize, datagram_len: usize, label: Option<Label>) -> Vec<u8> {
        self.frame_with(flow, datagram_len, label, &vec![0; Self::payload_len(datagram_len)])
    }

    /// A payload that is shorter than the datagram's gives only the start of the frame.
    pub(crate) fn frame_with(
        &self,
        flow: usize,
        datagram_len: usize,
        label: Option<Label>,
        payload: &[u8],
    ) -> Vec<u8> {
        let mut frame = [&self.headers(flow, datagram_len), payload].concat();
        let Some(label) = label else { return frame };
        let (framing, kind) = (Framing::EtherType, FlowType::Type1);
        let buffer = &mut frame[ethernet::HEADER_LEN - LEAD..];
        let label = OutLabel::new(label, &self.flow_id(flow));
        framing.push(kind, label, buffer).expect("the headers are whole");
        let link = ethernet::header(self.destination_mac, self.source_mac, framing.ether_type());
        [&link, &buffer[framing.body_start(kind)..]].concat()
    }

    pub(crate) fn payload_len(datagram_len: usize) -> usize {
        (ethernet::HEADER_LEN + datagram_len).saturating_sub(Self::HEADERS)
    }
}

impl fmt::Display for Size {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Small => "64 B",
            Self::Imix => "IMIX",
            Self::Medium => "1200 B",
            Self::Large => "1500 B",
        })
    }
}

impl fmt::Display for Workload {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}, {} flow{}", self.size, self.flows, if self.flows == 1 { "" } else { "s" })
    }
}
