//! Reading and writing packet captures.
//!
//! [`Reader`] streams pcap and pcapng, gzipped or not, and takes the link layer off each packet.
//! It parses the records itself, because `pcap-file` allocates for a packet's options, refuses
//! slightly irregular files that Wireshark opens, and cannot tell a damaged length from a file
//! that was cut short. The writers are `pcap-file`'s.

mod input;
mod link;
mod pcap;
mod pcapng;
mod reader;
#[cfg(test)]
mod tests;
mod writer;

use std::io;
use std::time::Duration;

use shim_atm::Mac;

pub use reader::{Reader, open};
pub use writer::{PcapWriter, PcapngWriter};

/// No link carries a longer packet, even with segmentation offload.
const MAX_PACKET_LEN: usize = 1 << 20;

/// One captured packet, without its link-layer header.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Packet<'a> {
    /// Since 1970. It may step back from one packet to the next.
    pub time: Duration,
    /// The interface's name, where pcapng gives one. Foreign text: escape it before printing.
    pub interface: Option<&'a str>,
    pub direction: Option<Direction>,
    pub source: Option<Mac>,
    /// Linux cooked captures have a destination only for broadcasts.
    pub destination: Option<Mac>,
    /// The outermost VLAN.
    pub vlan: Option<u16>,
    /// What follows any VLAN tags. `None` if the link header is incomplete or does not say.
    pub ether_type: Option<u16>,
    /// As much as was captured, Ethernet's padding included.
    pub payload: &'a [u8],
    /// The payload's length on the wire; never less than `payload.len()`.
    pub original_len: usize,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Direction {
    In,
    Out,
}

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("it is empty; give a pcap or pcapng capture")]
    Empty,
    #[error("it is a directory; give a pcap or pcapng file")]
    Directory,
    #[error("it is a terminal; pipe a capture in, or name a file")]
    Terminal,
    #[error("it is not a capture; give a pcap or pcapng file, plain or gzipped")]
    NotCapture,
    #[error("it ends inside its header; copy or capture it again")]
    HeaderCutShort,
    #[error("link type {0} is not supported; capture Ethernet, Linux cooked, raw IP or loopback")]
    LinkType(u16),
    #[error("it is damaged after packet {packets}: {cause}; `editcap` can save the part before")]
    Damaged { packets: u64, cause: String },
    #[error(transparent)]
    Io(#[from] io::Error),
}
