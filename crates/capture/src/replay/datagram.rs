//! Which captured packets a router would forward, and the datagrams that they stand for.

use std::net::Ipv4Addr;
use std::time::Duration;

use ahash::RandomState;
use control::config::Config;
use shim_atm::ipv4::{self, Header};
use shim_atm::{FlowId, FlowType, Mac, checksum, ethernet};

use crate::link::{ARP, IPV6, under_mpls};
use crate::{Opaque, Packet};

const PORTS_LEN: usize = 4;
/// Linux hands a device no more than this at once.
const MAX_OFFLOAD_LEN: usize = 512 << 10;

dataplane::counters! {
    /// Why a packet does not come out of the chain. The first reason that applies is counted.
    Skip {
        LinkType "link_type" "unsupported link type"
        Encrypted "encrypted" "encrypted 802.11"
        Ipv6 "ipv6" "IPv6"
        Arp "arp" "ARP"
        NotIpv4 "not_ipv4" "neither IP nor ARP"
        NotCaptured "header_not_captured" "too little of the IP header was captured"
        Malformed "malformed" "impossible IP version or length"
        BadChecksum "bad_checksum" "wrong IP header checksum"
        Broadcast "broadcast" "broadcast"
        Multicast "multicast" "multicast without a route"
        Martian "martian" "loopback, zero or reserved address"
        TtlExpired "ttl_expired" "the TTL runs out within the chain"
    }
}

/// A datagram that the chain will forward.
pub(super) struct Datagram<'a> {
    pub(super) summary: Summary,
    /// As it was on the wire: with the length and the checksum that offload left out.
    header: [u8; ipv4::HEADER_LEN],
    /// As much as was captured, without the link's padding.
    pub(super) captured: &'a [u8],
}

/// What is remembered of a datagram while it is in the chain.
#[derive(Clone, Copy)]
pub(super) struct Summary {
    /// The flow that the policy would label.
    pub(super) flow: FlowId,
    pub(super) flow_hash: u64,
    /// Offload can make it more than a Total Length can say.
    pub(super) len: usize,
    /// The capture has zero for its Total Length.
    pub(super) unsized_by_offload: bool,
    pub(super) timestamp: Duration,
}

pub(super) struct Admission {
    hops: u8,
    host_pairs: bool,
    /// Even a host pair's label can depend on ports, through the policy's lists.
    needs_ports: bool,
    ignore_checksums: bool,
    groups: Vec<Ipv4Addr>,
    hasher: RandomState,
}

impl Admission {
    pub(super) fn new(config: &Config, hops: u8, ignore_checksums: bool) -> Self {
        let policy = &config.policy;
        let lists_ports = !(policy.never_ports.is_empty() && policy.always_ports.is_empty());
        Self {
            hops,
            host_pairs: policy.flow_type == 2,
            needs_ports: policy.flow_type != 2 || lists_ports,
            ignore_checksums,
            groups: config.multicast.iter().map(|route| route.group).collect(),
            // Fixed keys, so that a capture always gives the same report.
            hasher: RandomState::with_seeds(1, 2, 3, 4),
        }
    }

    #[inline]
    pub(super) fn admit<'a>(&self, packet: &Packet<'a>) -> Result<Datagram<'a>, Skip> {
        let carried;
        let packet = match packet.ether_type {
            Some(ethernet::IPV4) => packet,
            _ => {
                carried = carried_ipv4(packet)?;
                &carried
            }
        };
        let (captured, len) = measure(packet)?;
        let header = restore(captured, len, self.ignore_checksums)?;
        self.check_addresses(Header(&header), packet.destination)?;
        if Header(&header).ttl() <= self.hops {
            return Err(Skip::TtlExpired);
        }
        let flow = self.flow(Header(&header), captured);
        let summary = Summary {
            flow,
            flow_hash: self.hasher.hash_one(u128::from_le_bytes(flow.fields())),
            len,
            unsized_by_offload: captured[2..4] == [0, 0],
            timestamp: packet.time,
        };
        Ok(Datagram { summary, header, captured })
    }

    /// Whether the policy would look at ports that the snap length cut off.
    #[inline]
    pub(super) fn misses_ports(&self, datagram: &Datagram<'_>) -> bool {
        let header = Header(&datagram.header);
        // A datagram with options is never switched, whatever its ports.
        datagram.captured.len() < ipv4::HEADER_LEN + PORTS_LEN
            && self.needs_ports
            && header.has_ports()
            && header.header_len() == ipv4::HEADER_LEN
    }

    fn check_addresses(&self, header: Header<'_>, mac: Option<Mac>) -> Result<(), Skip> {
        let (source, destination) = (header.source(), header.destination());
        let is_martian = |address: Ipv4Addr| matches!(address.octets()[0], 0 | 127 | 224..);
        // A capture has no netmasks, so only the frame's address gives away a subnet's broadcast.
        let may_end_subnet = destination.to_bits().trailing_ones() >= 2;
        // What the engine leaves to Linux has no multicast route there.
        let is_routed_group = || {
            self.groups.contains(&destination)
                && header.header_len() == ipv4::HEADER_LEN
                && !matches!(header.protocol(), ipv4::IFMP | ipv4::FANP)
        };
        match destination.is_multicast() {
            true if !is_routed_group() => Err(Skip::Multicast),
            false if destination.is_broadcast() => Err(Skip::Broadcast),
            false if may_end_subnet && mac == Some(Mac::BROADCAST) => Err(Skip::Broadcast),
            false if is_martian(destination) => Err(Skip::Martian),
            _ if is_martian(source) => Err(Skip::Martian),
            _ => Ok(()),
        }
    }

    fn flow(&self, header: Header<'_>, captured: &[u8]) -> FlowId {
        if self.host_pairs || !header.has_ports() {
            return FlowId::of(FlowType::Type2, header, [0; 4]);
        }
        let byte = |at| captured.get(header.header_len() + at).copied().unwrap_or(0);
        FlowId::of(FlowType::Type1, header, std::array::from_fn(byte))
    }
}

impl Datagram<'_> {
    /// Fills `buffer`, which holds at least a header, with the start of the datagram.
    #[inline]
    pub(super) fn copy_to(&self, buffer: &mut [u8]) {
        let (known, missing) = buffer.split_at_mut(self.captured.len().min(buffer.len()));
        known.copy_from_slice(&self.captured[..known.len()]);
        known[..ipv4::HEADER_LEN].copy_from_slice(&self.header);
        missing.fill(0);
    }
}

impl Summary {
    /// The part that goes through the nodes.
    pub(super) fn total_len(&self) -> usize {
        self.len.min(u16::MAX.into())
    }
}

impl Skip {
    pub(super) fn of(packet: &Packet<'_>, opaque: Opaque) -> Self {
        match opaque {
            Opaque::LinkType(_) => Self::LinkType,
            Opaque::Encrypted => Self::Encrypted,
            Opaque::CutShort | Opaque::Aggregate if packet.payload.len() < packet.original_len => {
                Self::NotCaptured
            }
            _ => Self::NotIpv4,
        }
    }
}

/// For a packet that is not plain IPv4: the datagram under its MPLS labels, if it has both.
#[cold]
fn carried_ipv4<'a>(packet: &Packet<'a>) -> Result<Packet<'a>, Skip> {
    let inner = under_mpls(packet).map_err(|opaque| Skip::of(packet, opaque))?;
    match inner.ether_type {
        Some(ethernet::IPV4) => Ok(inner),
        Some(IPV6) => Err(Skip::Ipv6),
        Some(ARP) => Err(Skip::Arp),
        _ => Err(Skip::NotIpv4),
    }
}

/// The captured part of an IPv4 datagram, and the length of the whole.
fn measure<'a>(packet: &Packet<'a>) -> Result<(&'a [u8], usize), Skip> {
    let header = Header::new(packet.payload).ok_or(match packet.original_len {
        ..ipv4::HEADER_LEN => Skip::Malformed,
        _ => Skip::NotCaptured,
    })?;
    let len = match header.total_len() {
        0 => packet.original_len,
        len => len,
    };
    let fits = (ipv4::HEADER_LEN..=len).contains(&header.header_len())
        && len <= packet.original_len.min(MAX_OFFLOAD_LEN);
    match header.version() == 4 && fits {
        true => Ok((&packet.payload[..len.min(packet.payload.len())], len)),
        false => Err(Skip::Malformed),
    }
}

/// Finishes a header as the sender's device would have. With `repair`, its checksum is not trusted.
fn restore(captured: &[u8], len: usize, repair: bool) -> Result<[u8; ipv4::HEADER_LEN], Skip> {
    let mut header = *captured.first_chunk().ok_or(Skip::NotCaptured)?;
    let header_len = Header(&header).header_len();
    let offloaded = header[2..4] == [0, 0] || header[10..12] == [0, 0];
    match captured.get(..header_len) {
        Some(whole) if !offloaded && checksum::sum(whole) == 0xFFFF => Ok(header),
        Some(_) if !offloaded && !repair => Err(Skip::BadChecksum),
        _ => {
            header[2..4].copy_from_slice(&u16::try_from(len).unwrap_or(u16::MAX).to_be_bytes());
            let options = &captured[ipv4::HEADER_LEN..header_len.min(captured.len())];
            header[10..12].fill(0);
            let sum = checksum::add(checksum::sum(&header), checksum::sum(options));
            header[10..12].copy_from_slice(&(!sum).to_be_bytes());
            Ok(header)
        }
    }
}
