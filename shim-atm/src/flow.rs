//! Flow types and flow identifiers (RFC 1953, section 2).

use core::{fmt, net::Ipv4Addr};

use crate::ipv4::{self, Header};
use crate::wire::read;

/// Where each field lies in a Type 1 identifier. Type 2 has the same layout, without the ports.
pub(crate) mod field {
    use crate::wire::Field;

    pub(crate) const VERSION_IHL: usize = 0;
    pub(crate) const TOS: usize = 1;
    pub(crate) const TTL: usize = 2;
    pub(crate) const PROTOCOL: usize = 3;
    pub(crate) const SOURCE: Field = 4..8;
    pub(crate) const DESTINATION: Field = 8..12;
    pub(crate) const SOURCE_PORT: Field = 12..14;
    pub(crate) const DESTINATION_PORT: Field = 14..16;
    pub(crate) const PORTS: Field = SOURCE_PORT.start..DESTINATION_PORT.end;
}

/// The flow types of RFC 1953, section 2.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum FlowType {
    /// Every IPv4 datagram on the link.
    Type0 = 0,
    /// One direction of a TCP or UDP conversation.
    Type1 = 1,
    /// Everything from one host to another.
    Type2 = 2,
}

impl FlowType {
    #[inline]
    pub const fn from_code(code: u8) -> Option<Self> {
        match code {
            0 => Some(Self::Type0),
            1 => Some(Self::Type1),
            2 => Some(Self::Type2),
            _ => None,
        }
    }

    /// The length of an identifier, in bytes.
    pub const fn id_len(self) -> usize {
        match self {
            Self::Type0 => 0,
            Self::Type1 => 16,
            Self::Type2 => 12,
        }
    }
}

/// A flow identifier: the header fields that a label stands for on one link.
///
/// ```text
/// Type 1   | Version, IHL | TOS | TTL | Protocol | Source | Destination | Ports |
/// Type 2   | Version, IHL |  0  | TTL |    0     | Source | Destination |
/// ```
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct FlowId {
    kind: FlowType,
    /// Type 1's layout, with zero in the fields that `kind` lacks.
    fields: [u8; 16],
}

impl FlowId {
    pub const TYPE0: Self = Self { kind: FlowType::Type0, fields: [0; 16] };

    /// Takes fields in Type 1's layout, and ignores those that `kind` lacks.
    #[inline]
    pub fn from_fields(kind: FlowType, fields: [u8; 16]) -> Self {
        let (words, _) = fields.as_chunks();
        Self::from_words(kind, [u64::from_le_bytes(words[0]), u64::from_le_bytes(words[1])])
    }

    /// The flow of type `kind` that a datagram with this header and these ports belongs to.
    #[inline]
    pub fn of(kind: FlowType, header: Header<'_>, ports: [u8; 4]) -> Self {
        use ipv4::field::{CHECKSUM_WORD, DESTINATION, LENGTH_WORD, SOURCE};
        let word = |field| u64::from(u32::from_le_bytes(read(header.0, field)));
        // The first halves of these two words are Version, IHL and TOS, and TTL and Protocol.
        let start = word(LENGTH_WORD) & 0xFFFF | (word(CHECKSUM_WORD) & 0xFFFF) << 16;
        let ports = u64::from(u32::from_le_bytes(ports));
        Self::from_words(kind, [start | word(SOURCE) << 32, word(DESTINATION) | ports << 32])
    }

    // This and `with_ttl` write whole words, because a processor stalls when it reads a word that
    // has just been written byte by byte.
    #[inline]
    fn from_words(kind: FlowType, words: [u64; 2]) -> Self {
        let mask: [u64; 2] = match kind {
            FlowType::Type0 => [0, 0],
            FlowType::Type1 => [u64::MAX, u64::MAX],
            // All but TOS, Protocol and the ports.
            FlowType::Type2 => [0xFFFF_FFFF_00FF_00FF, 0xFFFF_FFFF],
        };
        Self {
            kind,
            fields: (u128::from(words[0] & mask[0]) | u128::from(words[1] & mask[1]) << 64)
                .to_le_bytes(),
        }
    }

    /// [`Self::fields`] as little-endian words, for hashing and comparing.
    #[inline]
    pub fn words(&self) -> [u64; 2] {
        let (words, _) = self.fields.as_chunks();
        [u64::from_le_bytes(words[0]), u64::from_le_bytes(words[1])]
    }

    /// The most specific flow of a datagram: Type 1 if it has ports, otherwise Type 2.
    pub fn narrowest(datagram: &[u8]) -> Option<Self> {
        let header = Header::new(datagram)?;
        let ports = datagram.get(header.header_len()..).and_then(<[u8]>::first_chunk);
        Some(match ports {
            Some(ports) if header.has_ports() => Self::of(FlowType::Type1, header, *ports),
            _ => Self::of(FlowType::Type2, header, [0; 4]),
        })
    }

    /// Reads an identifier as IFMP carries it; `None` if the length is not the type's.
    pub fn parse(kind: FlowType, bytes: &[u8]) -> Option<Self> {
        let mut fields = [0; 16];
        (bytes.len() == kind.id_len()).then(|| {
            fields[..bytes.len()].copy_from_slice(bytes);
            Self::from_fields(kind, fields)
        })
    }

    /// The identifier as IFMP carries it.
    pub fn as_bytes(&self) -> &[u8] {
        &self.fields[..self.kind.id_len()]
    }

    /// The identifier in Type 1's layout, with zero in the fields that its type lacks.
    #[inline]
    pub fn fields(&self) -> [u8; 16] {
        self.fields
    }

    #[inline]
    pub fn kind(&self) -> FlowType {
        self.kind
    }

    #[inline]
    pub fn version_ihl(&self) -> u8 {
        self.fields[field::VERSION_IHL]
    }

    #[inline]
    pub fn tos(&self) -> u8 {
        self.fields[field::TOS]
    }

    #[inline]
    pub fn ttl(&self) -> u8 {
        self.fields[field::TTL]
    }

    #[inline]
    pub fn protocol(&self) -> u8 {
        self.fields[field::PROTOCOL]
    }

    #[inline]
    pub fn source(&self) -> Ipv4Addr {
        Ipv4Addr::from_octets(read(&self.fields, field::SOURCE))
    }

    #[inline]
    pub fn destination(&self) -> Ipv4Addr {
        Ipv4Addr::from_octets(read(&self.fields, field::DESTINATION))
    }

    #[inline]
    pub fn source_port(&self) -> u16 {
        u16::from_be_bytes(read(&self.fields, field::SOURCE_PORT))
    }

    #[inline]
    pub fn destination_port(&self) -> u16 {
        u16::from_be_bytes(read(&self.fields, field::DESTINATION_PORT))
    }

    /// The Type 2 flow that contains this one.
    #[inline]
    pub fn host_pair(&self) -> Self {
        Self::from_fields(FlowType::Type2, self.fields)
    }

    /// The same flow on the next link; `None` for Type 0, and where the TTL runs out.
    #[inline]
    pub fn downstream(&self) -> Option<Self> {
        (self.ttl() > 1).then(|| self.with_ttl(self.ttl() - 1))
    }

    /// The same flow on the previous link: the inverse of [`Self::downstream`].
    pub fn upstream(&self) -> Option<Self> {
        matches!(self.ttl(), 1..=254).then(|| self.with_ttl(self.ttl() + 1))
    }

    #[inline]
    fn with_ttl(self, ttl: u8) -> Self {
        let [header_source, destination_ports] = self.words();
        let shift = 8 * field::TTL;
        Self::from_words(
            self.kind,
            [header_source & !(0xFF << shift) | u64::from(ttl) << shift, destination_ports],
        )
    }
}

impl fmt::Display for FlowId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (from, to, ttl) = (self.source(), self.destination(), self.ttl());
        match (self.kind, self.protocol()) {
            (FlowType::Type0, _) => return f.write_str("all IPv4"),
            (FlowType::Type2, _) => return write!(f, "{from} > {to} ttl {ttl}"),
            (FlowType::Type1, ipv4::TCP) => f.write_str("tcp")?,
            (FlowType::Type1, ipv4::UDP) => f.write_str("udp")?,
            (FlowType::Type1, other) => write!(f, "protocol {other}")?,
        }
        write!(f, " {from}:{} > {to}:{} ttl {ttl}", self.source_port(), self.destination_port())?;
        match self.tos() {
            0 => Ok(()),
            tos => write!(f, " tos {tos:#04x}"),
        }
    }
}

impl fmt::Debug for FlowId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const UDP: [u8; 24] = [
        0x45, 0x10, 0x00, 0x73, 0, 0, 0x40, 0, 64, 17, 0, 0, 192, 168, 0, 1, 192, 168, 0, 199, 0,
        53, 0xE9, 0x7C,
    ];
    const TYPE1: [u8; 16] =
        [0x45, 0x10, 64, 17, 192, 168, 0, 1, 192, 168, 0, 199, 0, 53, 0xE9, 0x7C];
    const TYPE2: [u8; 12] = [0x45, 0, 64, 0, 192, 168, 0, 1, 192, 168, 0, 199];

    #[test]
    fn identifiers_have_the_layout_of_rfc_1953() {
        let flow = FlowId::narrowest(&UDP).unwrap();
        assert_eq!(flow.as_bytes(), TYPE1);
        assert_eq!(flow.host_pair().as_bytes(), TYPE2);
        assert_eq!(FlowId::TYPE0.as_bytes(), []);
        assert_eq!(FlowId::parse(FlowType::Type1, &TYPE1), Some(flow));
        assert_eq!(FlowId::parse(FlowType::Type2, &TYPE1), None);
    }

    #[test]
    fn type_2_ignores_its_reserved_bytes() {
        let dirty = FlowId::parse(FlowType::Type2, &TYPE1[..12]).unwrap();
        assert_eq!(dirty.as_bytes(), TYPE2);
    }

    #[test]
    fn fragments_and_short_payloads_are_never_type_1() {
        for (at, value) in [(6, 0x20), (7, 1), (3, 23), (9, ipv4::ICMP)] {
            let mut datagram = UDP;
            datagram[at] = value;
            assert_eq!(FlowId::narrowest(&datagram).unwrap().kind(), FlowType::Type2);
        }
    }

    #[test]
    fn a_flow_ends_where_its_ttl_does() {
        let flow = FlowId::narrowest(&UDP).unwrap();
        assert_eq!(flow.downstream().unwrap().ttl(), 63);
        assert_eq!(flow.downstream().unwrap().upstream(), Some(flow));
        assert_eq!(flow.with_ttl(1).downstream(), None);
        assert_eq!(flow.with_ttl(255).upstream(), None);
        assert_eq!(FlowId::TYPE0.downstream(), None);
        assert_eq!(FlowId::TYPE0.upstream(), None);
    }
}
