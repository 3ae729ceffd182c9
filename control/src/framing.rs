//! The Ethernet and IPv4 wrapping of IFMP and FANP messages, on either default channel.

use std::net::Ipv4Addr;

use shim_atm::framing::MAX_DEFAULT_PREFIX;
use shim_atm::{Framing, Mac, checksum, encapsulation, ethernet, ipv4};

use crate::config::DefaultChannel;

/// A whole, unfragmented datagram between two neighbours.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Datagram<'a> {
    pub source_mac: Mac,
    pub destination_mac: Mac,
    pub source: Ipv4Addr,
    pub destination: Ipv4Addr,
    pub protocol: u8,
    pub ttl: u8,
    pub payload: &'a [u8],
}

impl<'a> Datagram<'a> {
    /// `None` unless the frame holds a valid datagram on a default channel.
    pub fn parse(frame: &'a [u8]) -> Option<Self> {
        let (destination_mac, rest) = frame.split_first_chunk()?;
        let (source_mac, rest) = rest.split_first_chunk()?;
        let (ether_type, rest) = rest.split_first_chunk()?;
        let ether_type = u16::from_be_bytes(*ether_type);
        let datagram = encapsulation::trim(match Framing::of(ether_type, rest) {
            Some(framing) => framing.default_datagram(rest)?,
            None if ether_type == ethernet::IPV4 => rest,
            None => return None,
        })?;
        let header = ipv4::Header::new(datagram)?;
        let (whole_header, payload) = datagram.split_at_checked(header.header_len())?;
        let valid = header.version() == 4
            && header.header_len() >= ipv4::HEADER_LEN
            && !header.is_fragment()
            && checksum::sum(whole_header) == 0xFFFF;
        valid.then(|| Self {
            source_mac: Mac(*source_mac),
            destination_mac: Mac(*destination_mac),
            source: header.source(),
            destination: header.destination(),
            protocol: header.protocol(),
            ttl: header.ttl(),
            payload,
        })
    }

    /// The frame that carries this datagram.
    pub fn emit(&self, channel: DefaultChannel) -> Vec<u8> {
        self.emit_in(channel.framing())
    }

    /// The frame that carries this datagram on 0/15 in a framing, or plain.
    pub(crate) fn emit_in(&self, framing: Option<Framing>) -> Vec<u8> {
        let total_len = (ipv4::HEADER_LEN + self.payload.len()) as u16;
        let mut buffer = [0; MAX_DEFAULT_PREFIX];
        let (ether_type, prefix): (u16, &[u8]) = match framing {
            None => (ethernet::IPV4, &[]),
            Some(framing) => {
                (framing.ether_type(), framing.default_channel(total_len, &mut buffer))
            }
        };
        let link = ethernet::header(self.destination_mac, self.source_mac, ether_type);
        let ip = ipv4::header(self.source, self.destination, self.protocol, self.ttl, total_len);
        [&link, prefix, &ip, self.payload].concat()
    }
}

/// The longest message that fits a link of this MTU.
pub fn max_payload(mtu: u16, channel: DefaultChannel) -> usize {
    let prefix = channel.framing().map_or(0, Framing::default_channel_len);
    usize::from(mtu).saturating_sub(ipv4::HEADER_LEN + prefix)
}
