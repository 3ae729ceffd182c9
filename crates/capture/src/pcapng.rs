//! The pcapng file format. Blocks other than these are skipped.
//!
//! ```text
//! Block       | Type | Length | body | Length |
//! Section     | Byte-Order Magic | Version | Section Length 64 | options
//! Interface   | Link Type 16 | Reserved 16 | Snap Length | options
//! Enhanced    | Interface | Timestamp 64 | Captured Length | Original Length | data | options
//! Obsolete    | Interface 16 | Drops 16 | and the rest as in Enhanced
//! Simple      | Original Length | data
//! ```

use std::io::Read;
use std::ops::Range;
use std::time::Duration;

use crate::input::Input;
use crate::link::LinkType;
use crate::record::{ByteOrder, Stop, checked_packet_len};
use crate::{Direction, Error, Packet};

/// The type of a section header, which reads the same in both byte orders.
pub(crate) const MAGIC: [u8; 4] = [0x0A, 0x0D, 0x0D, 0x0A];
const SECTION: u32 = u32::from_be_bytes(MAGIC);
const INTERFACE: u32 = 1;
const OBSOLETE_PACKET: u32 = 2;
const SIMPLE_PACKET: u32 = 3;
const ENHANCED_PACKET: u32 = 6;

const IF_NAME: u16 = 2;
const IF_TSRESOL: u16 = 9;
const IF_TSOFFSET: u16 = 14;
const COMMENT: u16 = 1;
const PACKET_FLAGS: u16 = 2;

const MIN_BLOCK_LEN: usize = 12;
const MAX_BLOCK_LEN: usize = 16 << 20;
const MAX_INTERFACES: usize = 1 << 16;
const MAX_NAME_LEN: usize = 255;
const NANOSECONDS: u64 = 1_000_000_000;

#[derive(Default)]
pub(crate) struct Pcapng {
    order: ByteOrder,
    /// Those of the current section.
    interfaces: Vec<Interface>,
    any_link_supported: bool,
    latest: Found,
}

struct Interface {
    link: LinkType,
    name: Option<String>,
    snap_len: u32,
    ticks_per_second: u128,
    offset_seconds: i64,
}

/// What a packet block holds, once its lengths have been checked.
#[derive(Default)]
struct Found {
    interface: usize,
    time: Duration,
    direction: Option<Direction>,
    /// Within the block.
    data: Range<usize>,
    /// Where its options begin, if it is of a kind that has any.
    options: Option<usize>,
    original_len: usize,
}

impl Pcapng {
    pub(crate) fn new(input: &mut Input<impl Read>) -> Result<Self, Error> {
        let mut pcapng = Self::default();
        match pcapng.next_block(input) {
            Ok(_) => Ok(pcapng),
            Err(Stop::End) => Err(Error::HeaderCutShort),
            Err(Stop::Io(error)) => Err(error.into()),
            Err(_) => Err(Error::NotCapture),
        }
    }

    /// Moves past the next block that holds a packet, and returns its length.
    #[inline]
    pub(crate) fn advance(&mut self, input: &mut Input<impl Read>) -> Result<usize, Stop> {
        loop {
            let (kind, len) = self.next_block(input)?;
            let block = &input.behind(len)[..len - 4];
            self.latest = match (kind, block.len()) {
                (ENHANCED_PACKET, 28..) => self.timed(self.order.u32(block, 8), block)?,
                (OBSOLETE_PACKET, 28..) => self.timed(self.order.u16(block, 8).into(), block)?,
                (SIMPLE_PACKET, 12..) => self.simple(block)?,
                (INTERFACE, 16..) => {
                    self.add_interface(block)?;
                    continue;
                }
                (ENHANCED_PACKET | OBSOLETE_PACKET | SIMPLE_PACKET | INTERFACE, _) => {
                    return Err(damaged("a block is too short for its type"));
                }
                _ => continue,
            };
            return Ok(len);
        }
    }

    /// The whole frame in the block that [`Self::advance`] moved past.
    #[inline]
    pub(crate) fn packet<'a>(&'a self, block: &'a [u8]) -> (Packet<'a>, LinkType) {
        let interface = &self.interfaces[self.latest.interface];
        let payload = &block[self.latest.data.clone()];
        let packet = Packet {
            time: self.latest.time,
            interface: interface.name.as_deref(),
            direction: self.latest.direction,
            payload,
            original_len: self.latest.original_len.max(payload.len()),
            ..Packet::default()
        };
        (packet, interface.link)
    }

    /// The first comment on that frame. It is empty if there is none.
    #[inline]
    pub(crate) fn comment<'a>(&self, block: &'a [u8]) -> &'a [u8] {
        let rest = self.latest.options.and_then(|start| block.get(start..)).unwrap_or_default();
        options(self.order, rest).find(|&(code, _)| code == COMMENT).map_or(&[], |(_, text)| text)
    }

    /// Moves past one block, and returns its type and length.
    #[inline]
    fn next_block(&mut self, input: &mut Input<impl Read>) -> Result<(u32, usize), Stop> {
        let start = input.peek(MIN_BLOCK_LEN)?.ok_or(Stop::End)?;
        let kind = self.order.u32(start, 0);
        if kind == SECTION {
            self.order = match ByteOrder::Big.u32(start, 8) {
                0x1A2B_3C4D => ByteOrder::Big,
                0x4D3C_2B1A => ByteOrder::Little,
                _ => return Err(damaged("a section does not give its byte order")),
            };
            self.interfaces.clear();
        }
        let len = self.order.u32(start, 4) as usize;
        if !(MIN_BLOCK_LEN..=MAX_BLOCK_LEN).contains(&len) || !len.is_multiple_of(4) {
            return Err(Stop::Damaged(format!("a block claims to have {len} bytes")));
        }
        let block = input.peek(len)?.ok_or(Stop::End)?;
        if self.order.u32(block, len - 4) as usize != len {
            return Err(damaged("the two lengths of a block differ"));
        }
        input.advance(len);
        Ok((kind, len))
    }

    fn add_interface(&mut self, block: &[u8]) -> Result<(), Stop> {
        if self.interfaces.len() == MAX_INTERFACES {
            return Err(Stop::Damaged(format!("a section has over {MAX_INTERFACES} interfaces")));
        }
        let mut interface = Interface {
            link: LinkType::from_code(self.order.u16(block, 8), self.order),
            name: None,
            snap_len: self.order.u32(block, 12),
            ticks_per_second: 1_000_000,
            offset_seconds: 0,
        };
        for option in options(self.order, &block[16..]) {
            match option {
                (IF_NAME, name) => {
                    let name = String::from_utf8_lossy(&name[..name.len().min(MAX_NAME_LEN)]);
                    interface.name = Some(name.trim_end_matches('\0').to_owned());
                }
                (IF_TSRESOL, &[resolution]) => {
                    let base: u128 = if resolution & 0x80 == 0 { 10 } else { 2 };
                    interface.ticks_per_second = base.saturating_pow((resolution & 0x7F).into());
                }
                (IF_TSOFFSET, offset) if offset.len() == 8 => {
                    interface.offset_seconds = self.order.i64(offset, 0);
                }
                _ => {}
            }
        }
        self.any_link_supported |= !matches!(interface.link, LinkType::Unsupported(_));
        self.interfaces.push(interface);
        Ok(())
    }

    #[inline]
    fn timed(&self, interface: u32, block: &[u8]) -> Result<Found, Stop> {
        let [high, low, len, original_len] = [12, 16, 20, 24].map(|at| self.order.u32(block, at));
        let data = 28..28 + checked_packet_len(len)?;
        let rest = block.get(data.end.next_multiple_of(4)..);
        let rest = rest.ok_or_else(|| damaged("a packet is longer than its block"))?;
        let direction = options(self.order, rest)
            .find(|&(code, value)| code == PACKET_FLAGS && value.len() == 4)
            .and_then(|(_, flags)| match self.order.u32(flags, 0) & 3 {
                1 => Some(Direction::In),
                2 => Some(Direction::Out),
                _ => None,
            });
        Ok(Found {
            interface: interface as usize,
            time: self.interface(interface)?.time(u64::from(high) << 32 | u64::from(low)),
            direction,
            options: Some(data.end.next_multiple_of(4)),
            data,
            original_len: original_len as usize,
        })
    }

    /// A simple block has no timestamp, so it takes that of the packet before.
    fn simple(&self, block: &[u8]) -> Result<Found, Stop> {
        let original_len = self.order.u32(block, 8);
        let snap_len = match self.interface(0)?.snap_len {
            0 => u32::MAX,
            snap_len => snap_len,
        };
        let len = checked_packet_len(original_len.min(snap_len))?;
        Ok(Found {
            time: self.latest.time,
            data: 12..block.len().min(12 + len),
            original_len: original_len as usize,
            ..Found::default()
        })
    }

    /// One unreadable interface among readable ones does not spoil the file.
    #[inline]
    fn interface(&self, index: u32) -> Result<&Interface, Stop> {
        let interface = self.interfaces.get(index as usize);
        let interface = interface.ok_or_else(|| damaged("a packet's interface is not declared"))?;
        match interface.link {
            LinkType::Unsupported(code) if !self.any_link_supported => Err(Stop::LinkType(code)),
            _ => Ok(interface),
        }
    }
}

impl Interface {
    /// Stops at the year 2554, so that callers can add to a time without overflow.
    #[inline]
    fn time(&self, ticks: u64) -> Duration {
        // The usual resolutions avoid a 128-bit division.
        let nanoseconds = match self.ticks_per_second {
            1_000_000 => i128::from(ticks) * 1000,
            1_000_000_000 => i128::from(ticks),
            rate => (u128::from(ticks) * u128::from(NANOSECONDS) / rate) as i128,
        };
        let offset = i128::from(self.offset_seconds) * i128::from(NANOSECONDS);
        Duration::from_nanos((nanoseconds + offset).clamp(0, u64::MAX.into()) as u64)
    }
}

/// Each option's code and value, up to the end mark or the first that overruns.
fn options(order: ByteOrder, mut rest: &[u8]) -> impl Iterator<Item = (u16, &[u8])> {
    std::iter::from_fn(move || {
        let (header, tail) = rest.split_at_checked(4)?;
        let (code, len) = (order.u16(header, 0), usize::from(order.u16(header, 2)));
        rest = tail.get(len.next_multiple_of(4)..)?;
        (code != 0).then(|| (code, &tail[..len]))
    })
}

fn damaged(cause: &str) -> Stop {
    Stop::Damaged(cause.to_owned())
}
