//! The scripted peers' own reading of the RFCs. A message is a list of 32-bit words.

pub(crate) const SYN: u8 = 0;
pub(crate) const SYNACK: u8 = 1;
pub(crate) const RSTACK: u8 = 2;
pub(crate) const ACK: u8 = 3;
pub(crate) const REDIRECT: u8 = 4;
pub(crate) const RECLAIM: u8 = 5;
pub(crate) const RECLAIM_ACK: u8 = 6;
pub(crate) const LABEL_RANGE: u8 = 7;
pub(crate) const ERROR: u8 = 8;

pub(crate) const BROADCAST: u32 = u32::MAX;
pub(crate) const ATM_PREFIX: [u8; 14] = [0x88, 0xB5, 0, 0, 0, 15, 0xAA, 0xAA, 3, 0, 0, 0, 8, 0];

/// How a datagram travels on a link.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum On {
    Plain,
    Atm,
    /// A flow type and a label.
    Label(u8, u32),
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Packet {
    pub(crate) source: u32,
    pub(crate) destination: u32,
    pub(crate) tos: u8,
    pub(crate) ttl: u8,
    pub(crate) protocol: u8,
    pub(crate) ports: [u16; 2],
    /// Flags and Fragment Offset.
    pub(crate) fragment: u16,
    pub(crate) len: u16,
}

/// From behind port 0 to behind port 1.
pub(crate) const UDP: Packet = Packet {
    source: 0xC0A8_0001,
    destination: 0xC0A8_0101,
    tos: 0,
    ttl: 64,
    protocol: 17,
    ports: [1000, 2000],
    fragment: 0x4000,
    len: 115,
};
pub(crate) const ICMP: Packet = Packet { protocol: 1, ..UDP };

pub(crate) fn udp(source_port: u16) -> Packet {
    Packet { ports: [source_port, 2000], ..UDP }
}

impl Packet {
    /// The same packet one hop later.
    pub(crate) fn next(self) -> Self {
        Self { ttl: self.ttl - 1, ..self }
    }

    /// A frame from its EtherType on.
    pub(crate) fn on(self, on: On) -> Vec<u8> {
        let counting = (0..self.len - 24).map(|at| at as u8);
        let whole = self.around(&[bytes(&[self.ports()]), counting.collect()].concat());
        let On::Label(kind, label) = on else { return unlabelled(on, &whole) };
        let zeroed = Self { ttl: 0, ..self }.around(&whole[20..]);
        let payload = match kind {
            0 => whole,
            1 => [&zeroed[2..8], &zeroed[10..12], &zeroed[24..]].concat(),
            _ => [&[0], &zeroed[1..12], &zeroed[20..]].concat(),
        };
        [vec![0x88, 0xB5], bytes(&[label]), payload].concat()
    }

    /// An element of a Redirect or, with no lifetime, of a Reclaim or Reclaim Ack.
    pub(crate) fn element(self, kind: u8, label: u32, lifetime: u16) -> Vec<u32> {
        let first = |tos, protocol| u32::from_be_bytes([0x45, tos, self.ttl, protocol]);
        let id = match kind {
            0 => vec![],
            1 => vec![first(self.tos, self.protocol), self.source, self.destination, self.ports()],
            _ => vec![first(0, 0), self.source, self.destination],
        };
        let head = u32::from(kind) << 24 | (id.len() as u32) << 16 | u32::from(lifetime);
        [vec![head, label], id].concat()
    }

    /// The datagram with this header and `payload`.
    pub(crate) fn around(self, payload: &[u8]) -> Vec<u8> {
        let mut header = bytes(&[
            0x4500_0000 | u32::from(self.tos) << 16 | (20 + payload.len() as u32),
            self.fragment.into(),
            u32::from_be_bytes([self.ttl, self.protocol, 0, 0]),
            self.source,
            self.destination,
        ]);
        let sum = checksum(&header);
        header[10..12].copy_from_slice(&sum);
        [&header, payload].concat()
    }

    fn ports(self) -> u32 {
        u32::from(self.ports[0]) << 16 | u32::from(self.ports[1])
    }
}

/// The Redirect element that tells a peer to stop using a label: for a flow that cannot exist.
pub(crate) fn disowning(label: u32) -> Vec<u32> {
    Packet { source: 0, destination: label, ttl: 0, ..UDP }.element(2, label, 1)
}

pub(crate) fn unlabelled(on: On, datagram: &[u8]) -> Vec<u8> {
    [if on == On::Atm { &ATM_PREFIX[..] } else { &[8, 0] }, datagram].concat()
}

/// An IFMP datagram; `words` are those after the checksum.
pub(crate) fn ifmp(
    source: u32,
    destination: u32,
    [version, op]: [u8; 2],
    words: &[u32],
) -> Vec<u8> {
    let mut message = [vec![version, op, 0, 0], bytes(words)].concat();
    let pseudo = bytes(&[source, destination, 101 << 16 | message.len() as u32]);
    let sum = checksum(&[&pseudo[..], &message].concat());
    message[2..4].copy_from_slice(&sum);
    Packet { source, destination, ttl: 1, protocol: 101, fragment: 0, ..UDP }.around(&message)
}

pub(crate) fn checksum(bytes: &[u8]) -> [u8; 2] {
    let sum: u32 = bytes.chunks(2).map(|pair| u32::from(pair[0]) << 8 | u32::from(pair[1])).sum();
    let sum = (sum & 0xFFFF) + (sum >> 16);
    (!((sum + (sum >> 16)) as u16)).to_be_bytes()
}

pub(crate) fn bytes(words: &[u32]) -> Vec<u8> {
    words.iter().flat_map(|word| word.to_be_bytes()).collect()
}

pub(crate) fn words(bytes: &[u8]) -> Vec<u32> {
    bytes.chunks(4).map(|word| u32::from_be_bytes(word.try_into().unwrap())).collect()
}

pub(crate) fn hex(text: &str) -> Vec<u8> {
    let digits = text.replace([' ', '\n'], "");
    (0..digits.len())
        .step_by(2)
        .map(|at| u8::from_str_radix(&digits[at..at + 2], 16).unwrap())
        .collect()
}
