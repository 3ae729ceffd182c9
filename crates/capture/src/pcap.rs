//! The pcap file format.
//!
//! ```text
//! File     | Magic | Version | Reserved 64 | Snap Length | Flags 16, Link Type 16 | records ...
//! Record   | Seconds | Fraction | Captured Length | Original Length | data
//! ```

use std::io::Read;
use std::time::Duration;

use crate::input::Input;
use crate::link::LinkType;
use crate::record::{ByteOrder, Stop, checked_packet_len};
use crate::{Error, Packet, unsupported};

const FILE_HEADER_LEN: usize = 24;
const RECORD_HEADER_LEN: usize = 16;

pub(crate) struct Pcap {
    order: ByteOrder,
    nanoseconds_per_tick: u64,
    link: LinkType,
}

impl Pcap {
    pub(crate) fn new(magic: [u8; 4], input: &mut Input<impl Read>) -> Result<Self, Error> {
        let (order, nanoseconds_per_tick) = match u32::from_be_bytes(magic) {
            0xA1B2_C3D4 => (ByteOrder::Big, 1000),
            0xD4C3_B2A1 => (ByteOrder::Little, 1000),
            0xA1B2_3C4D => (ByteOrder::Big, 1),
            0x4D3C_B2A1 => (ByteOrder::Little, 1),
            _ => return Err(unsupported::file(input.sample(unsupported::SAMPLE_LEN))),
        };
        let header = input.peek(FILE_HEADER_LEN)?.ok_or(Error::HeaderCutShort)?;
        let link = LinkType::from_code(order.u32(header, 20) as u16, order);
        if let LinkType::Unsupported(code) = link {
            return Err(Error::LinkType(code));
        }
        input.advance(FILE_HEADER_LEN);
        Ok(Self { order, nanoseconds_per_tick, link })
    }

    /// Moves past the next record, and returns its length.
    #[inline]
    pub(crate) fn advance(&self, input: &mut Input<impl Read>) -> Result<usize, Stop> {
        let header = input.peek(RECORD_HEADER_LEN)?.ok_or(Stop::End)?;
        let len = RECORD_HEADER_LEN + checked_packet_len(self.order.u32(header, 8))?;
        input.peek(len)?.ok_or(Stop::End)?;
        input.advance(len);
        Ok(len)
    }

    /// The whole frame in the record that [`Self::advance`] moved past.
    #[inline]
    pub(crate) fn packet<'a>(&self, record: &'a [u8]) -> (Packet<'a>, LinkType) {
        let (header, payload) = record.split_at(RECORD_HEADER_LEN);
        let [seconds, ticks, original_len] = [0, 4, 12].map(|at| self.order.u32(header, at));
        let fraction = Duration::from_nanos(u64::from(ticks) * self.nanoseconds_per_tick);
        let packet = Packet {
            time: Duration::from_secs(seconds.into()) + fraction,
            payload,
            original_len: payload.len().max(original_len as usize),
            ..Packet::default()
        };
        (packet, self.link)
    }
}
