//! Datagrams made by hand, so that each can be sent again exactly, and be wrong in any way.

use std::net::Ipv4Addr;

use shim_atm::{checksum, ipv4};

pub(crate) const DONT_FRAGMENT: u16 = 0x4000;
pub(crate) const MORE_FRAGMENTS: u16 = 0x2000;

#[derive(Clone, Copy)]
pub(crate) struct Probe {
    pub(crate) source: Ipv4Addr,
    pub(crate) destination: Ipv4Addr,
    pub(crate) ports: [u16; 2],
    pub(crate) protocol: u8,
    pub(crate) tos: u8,
    pub(crate) ttl: u8,
    pub(crate) id: u16,
    /// The flags, and the offset in units of eight bytes.
    pub(crate) fragment: u16,
    pub(crate) options: &'static [u8],
    /// Total Length.
    pub(crate) len: u16,
}

impl Probe {
    pub(crate) fn udp(source: Ipv4Addr, destination: Ipv4Addr) -> Self {
        Self {
            source,
            destination,
            ports: [4000, 5000],
            protocol: ipv4::UDP,
            tos: 0,
            ttl: 64,
            id: 1953,
            fragment: 0,
            options: &[],
            len: 100,
        }
    }

    /// The EtherType and the datagram. Whatever the protocol, its data starts like UDP's.
    pub(crate) fn bytes(&self) -> Vec<u8> {
        let Self { source, destination, protocol, ttl, len, .. } = *self;
        let mut datagram = ipv4::header(source, destination, protocol, ttl, len).to_vec();
        datagram.extend(self.options);
        let header_len = datagram.len();
        (datagram[0], datagram[1]) = (0x40 | (header_len / 4) as u8, self.tos);
        datagram[4..8]
            .copy_from_slice([self.id, self.fragment].map(u16::to_be_bytes).as_flattened());
        let udp = [self.ports[0], self.ports[1], len - header_len as u16, 0];
        datagram.extend(udp.map(u16::to_be_bytes).as_flattened());
        datagram.extend((0..len).map(|at| at as u8));
        datagram.truncate(len.into());
        seal(&mut datagram[..header_len]);
        [&[0x08, 0x00], &datagram[..]].concat()
    }
}

/// Makes a header's checksum right.
pub(crate) fn seal(header: &mut [u8]) {
    header[10..12].fill(0);
    let sum = !checksum::sum(header);
    header[10..12].copy_from_slice(&sum.to_be_bytes());
}
