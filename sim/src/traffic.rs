//! Test datagrams. Each payload names its flow, so that the receiver can check the header.

use std::net::Ipv4Addr;

use shim_atm::ipv4::field;
use shim_atm::{FlowId, Mac, checksum, encapsulation, ethernet, ipv4};

use crate::Attachment;

/// The TTL that hosts send. It is low, so that a transient routing loop soon ends.
pub(crate) const TTL: u8 = 12;
/// Where the payload names the flow and the datagram, after the ports.
const NAME: usize = ipv4::HEADER_LEN + 4;
const MORE_FRAGMENTS: u8 = 0x20;

/// What one host sends to another, or to a group.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Flow {
    /// The port that faces the sender.
    pub from: Attachment,
    pub to: Ipv4Addr,
    pub protocol: u8,
    pub port: u16,
}

impl Flow {
    /// Its narrowest identifier after it has passed this many nodes.
    pub fn id(&self, hops: u8) -> FlowId {
        FlowId::narrowest(&self.datagram(0, 0, hops)).expect("the datagram has a header")
    }

    /// Datagram `number` of flow `index`, as the host sends it.
    pub(crate) fn frame(&self, index: u16, number: u16) -> Vec<u8> {
        let to = if self.to.is_multicast() { Mac::of_group(self.to) } else { self.from.mac() };
        let link = ethernet::header(to, self.from.host().1, ethernet::IPV4);
        [&link[..], &self.datagram(index, number, 0)].concat()
    }

    /// Most are short. Some nearly or wholly fill the MTU, and some are fragments; number 0 is neither.
    fn datagram(&self, index: u16, number: u16, hops: u8) -> Vec<u8> {
        let len = if number % 16 == 5 { 1500 - number / 16 % 16 } else { 28 + number % 37 };
        let mut header = ipv4::header(self.from.host().0, self.to, self.protocol, TTL - hops, len);
        header[field::IDENTIFICATION].copy_from_slice(&number.to_be_bytes());
        header[field::FLAGS_OFFSET.start] = if number % 13 == 7 { MORE_FRAGMENTS } else { 0 };
        ipv4::fill_checksum(&mut header);
        let words = [self.port, 9, index, number].map(u16::to_be_bytes);
        let mut datagram = [&header, words.as_flattened()].concat();
        datagram.extend((datagram.len()..len.into()).map(|at| at as u8));
        datagram
    }
}

/// Checks that a plain frame holds exactly what its payload says was sent, `hops` nodes ago.
/// Returns its flow.
pub(crate) fn verify(flows: &[Flow], frame: &[u8], hops: u8) -> Result<Flow, String> {
    let datagram = frame.get(ethernet::HEADER_LEN..).and_then(encapsulation::trim);
    let datagram =
        datagram.filter(|_| frame[ethernet::field::ETHER_TYPE] == ethernet::IPV4.to_be_bytes());
    let named = datagram.and_then(|datagram| {
        let &[a, b, c, d] = datagram.get(NAME..)?.first_chunk()?;
        let (index, number) = (u16::from_be_bytes([a, b]), u16::from_be_bytes([c, d]));
        let flow = *flows.get(usize::from(index)).filter(|_| hops < TTL)?;
        Some((datagram, flow, flow.datagram(index, number, hops)))
    });
    let (datagram, flow, sent) = named.ok_or_else(|| format!("nobody sent {frame:02x?}"))?;
    // One's complement has two zeros, so the checksum need only be right.
    let (before, after) = (..field::CHECKSUM.start, field::CHECKSUM.end..);
    let intact = datagram[before] == sent[before]
        && datagram[after.clone()] == sent[after]
        && checksum::sum(&datagram[..ipv4::HEADER_LEN]) == 0xFFFF;
    let [sent_as, arrived_as] = [&sent, datagram].map(FlowId::narrowest);
    match sent_as.zip(arrived_as) {
        _ if intact => Ok(flow),
        Some((sent, arrived)) if sent != arrived => Err(format!("{sent} arrived as {arrived}")),
        _ => Err(format!("{sent:02x?} arrived as {datagram:02x?}")),
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Topology;

    #[test]
    fn a_change_to_any_byte_or_a_wrong_ttl_shows() {
        let from = Topology::chain(1).ports(0)[0];
        let flow = |port| Flow { from, to: Ipv4Addr::new(10, 9, 9, 9), protocol: ipv4::UDP, port };
        let (flows, frame) = ([flow(2), flow(3)], flow(3).frame(1, 20));
        assert_eq!(verify(&flows, &frame, 0), Ok(flow(3)));
        assert!(verify(&flows, &frame, 1).is_err());
        for at in 12..frame.len() {
            let mut frame = frame.clone();
            frame[at] ^= 1;
            assert!(verify(&flows, &frame, 0).is_err(), "byte {at}");
        }
    }
}
