//! Packet captures: reading and writing them, describing them ([`decode`]), and running them
//! through simulated nodes ([`replay`]).
//!
//! [`Reader`] streams pcap and pcapng, compressed or not, and takes the link layers off each packet.
//! It parses the records itself, because `pcap-file` allocates for a packet's options, refuses
//! slightly irregular files that Wireshark opens, and cannot tell a damaged length from a file
//! that was cut short. The writers are `pcap-file`'s.
//!
//! ```
//! use std::time::Duration;
//!
//! let (mut file, frame) = (Vec::new(), [0xFF; 60]);
//! capture::PcapWriter::new(&mut file)?.write(Duration::from_secs(1), &frame, frame.len())?;
//!
//! let mut reader = capture::Reader::new(&file[..])?;
//! assert_eq!(reader.next_packet()?.map(|packet| packet.payload.len()), Some(46));
//! # anyhow::Ok(())
//! ```

#![forbid(unsafe_code)]

pub mod decode;
mod input;
mod link;
mod pcap;
mod pcapng;
mod reader;
mod record;
pub mod replay;
#[cfg(test)]
mod tests;
mod unsupported;
mod writer;

use std::io;
use std::time::Duration;

use shim_atm::Mac;

pub use link::{Opaque, subframes};
pub use reader::{Reader, Record, open};
pub use writer::{PcapWriter, PcapngWriter};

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
    /// What follows any VLAN tags, PPPoE and LLC. MPLS labels stay in the payload. `None` if the
    /// link header is incomplete or does not say.
    pub ether_type: Option<u16>,
    /// As much as was captured, Ethernet's padding included.
    pub payload: &'a [u8],
    /// The payload's length on the wire; never less than `payload.len()`.
    pub original_len: usize,
}

/// Which way a packet crossed the interface that captured it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Direction {
    In,
    Out,
}

/// Why a capture cannot be read.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("it is empty; give a pcap or pcapng capture")]
    Empty,
    #[error("it is a directory; give a pcap or pcapng file")]
    Directory,
    #[error("it is a terminal; pipe a capture in, or name a file")]
    Terminal,
    #[error("it is not a capture; give a pcap or pcapng file, plain or compressed")]
    NotCapture,
    #[error("it ends inside its header; copy or capture it again")]
    HeaderCutShort,
    #[error("{} is not supported; {}", unsupported::link_type(*.0), unsupported::EXPORT_IP)]
    LinkType(u16),
    #[error("it is damaged after packet {packets}: {cause}; `editcap` can save the part before")]
    Damaged { packets: u64, cause: String },
    /// Also a file in another format, and a fault in its compression.
    #[error(transparent)]
    Io(#[from] io::Error),
}
