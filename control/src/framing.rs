//! The Ethernet and IPv4 wrapping of IFMP and FANP messages, on either default channel.

use std::net::Ipv4Addr;

use shim_atm::encapsulation::{self, DEFAULT_PREFIX, LLC_SNAP};
use shim_atm::{Label, Mac, checksum, ethernet, ipv4};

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
        let datagram = encapsulation::trim(match u16::from_be_bytes(*ether_type) {
            ethernet::IPV4 => rest,
            ethernet::LABELLED => match rest.split_first_chunk()? {
                (label, rest) if Label::from_bytes(*label) == Label::DEFAULT_CHANNEL => {
                    rest.strip_prefix(&LLC_SNAP)?
                }
                _ => return None,
            },
            _ => return None,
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
        let (ether_type, prefix): (u16, &[u8]) = match channel {
            DefaultChannel::Ethernet => (ethernet::IPV4, &[]),
            DefaultChannel::Atm => (ethernet::LABELLED, &DEFAULT_PREFIX),
        };
        let link = ethernet::header(self.destination_mac, self.source_mac, ether_type);
        let total_len = (ipv4::HEADER_LEN + self.payload.len()) as u16;
        let ip = ipv4::header(self.source, self.destination, self.protocol, self.ttl, total_len);
        [&link, prefix, &ip, self.payload].concat()
    }
}

/// The longest message that fits a link of this MTU.
pub fn max_payload(mtu: u16, channel: DefaultChannel) -> usize {
    let prefix = if channel == DefaultChannel::Atm { DEFAULT_PREFIX.len() } else { 0 };
    usize::from(mtu).saturating_sub(ipv4::HEADER_LEN + prefix)
}
