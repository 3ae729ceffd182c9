//! 802.11 frames, and the headers in which capture drivers describe the radio.
//!
//! ```text
//! | Control 8 | Flags 8 | Duration 16 | 3 addresses | Sequence 12, Fragment 4 |
//! | a 4th address, between access points | QoS 16 | HT Control 32 | body
//! ```

use super::access::{SNAP, take_llc};
use super::{Next, Opaque, mac_at, skip, take, take_encapsulations, take_ethernet};
use crate::Packet;
use crate::record::ByteOrder;

const BASIC_HEADER_LEN: usize = 24;
const ADDRESSES: [usize; 4] = [4, 10, 16, 24];
const FRAGMENT_NUMBER: usize = 22;

const VERSION_AND_TYPE: u8 = 0x0F;
const MANAGEMENT: u8 = 0x00;
const DATA: u8 = 0x08;
const NO_BODY: u8 = 0x40;
const QOS: u8 = 0x80;

const TO_DS: u8 = 0x01;
const FROM_DS: u8 = 0x02;
const MORE_FRAGMENTS: u8 = 0x04;
const PROTECTED: u8 = 0x40;
const HT_CONTROL: u8 = 0x80;

/// In the first byte of the QoS field.
const A_MSDU: u8 = 0x80;
const SUBFRAME_HEADER_LEN: usize = 14;
/// No mesh control field, or one with up to two addresses.
const MESH_CONTROL_LENS: [usize; 4] = [0, 6, 12, 18];

const PRISM_HEADER_LEN: usize = 144;
const AVS_MAGIC: [u8; 3] = [0x80, 0x21, 0x10];

/// `| Version 8 | Padding 8 | Length 16 | fields`, little-endian.
pub(super) fn take_radiotap(packet: &mut Packet<'_>) -> Next {
    let start = packet.payload.get(..4).ok_or(Opaque::CutShort)?;
    skip(packet, ByteOrder::Little.u16(start, 2).into())?;
    take_header(packet)
}

/// An AVS header, `| Magic | Length |`, is also found under Prism's link type.
pub(super) fn take_prism(packet: &mut Packet<'_>) -> Next {
    let start = packet.payload.get(..8).ok_or(Opaque::CutShort)?;
    let is_avs = start.starts_with(&AVS_MAGIC);
    skip(packet, if is_avs { ByteOrder::Big.u32(start, 4) as usize } else { PRISM_HEADER_LEN })?;
    take_header(packet)
}

pub(super) fn take_header(packet: &mut Packet<'_>) -> Next {
    let frame = packet.payload;
    let &[control, flags] = frame.first_chunk().ok_or(Opaque::CutShort)?;
    match control & VERSION_AND_TYPE {
        DATA if control & NO_BODY == 0 => {}
        DATA => return Err(Opaque::Other("802.11 null data")),
        MANAGEMENT => return Err(Opaque::Other("802.11 management")),
        _ => return Err(Opaque::Other("802.11 control")),
    }

    let header = take::<BASIC_HEADER_LEN>(packet)?;
    let (destination, source) = match (flags & TO_DS != 0, flags & FROM_DS != 0) {
        (false, false) => (0, 1),
        (false, true) => (0, 2),
        (true, false) => (2, 1),
        (true, true) => take::<6>(packet).map(|_| (2, 3))?,
    };
    packet.destination = mac_at(frame, ADDRESSES[destination]);
    packet.source = mac_at(frame, ADDRESSES[source]);
    let is_aggregate = control & QOS != 0 && take::<2>(packet)?[0] & A_MSDU != 0;
    if control & QOS != 0 && flags & HT_CONTROL != 0 {
        take::<4>(packet)?;
    }
    if flags & PROTECTED != 0 {
        return Err(Opaque::Encrypted);
    }
    if flags & MORE_FRAGMENTS != 0 || header[FRAGMENT_NUMBER] & 0x0F != 0 {
        return Err(Opaque::Other("802.11 fragment"));
    }

    // Some drivers pad the header to 32 bits, and not every radio header says so.
    let padding = (frame.len() - packet.payload.len()) % 4;
    if is_aggregate {
        let snap_at = find_snap(packet, [0, padding].map(|len| len + SUBFRAME_HEADER_LEN));
        skip(packet, snap_at.map_or(0, |at| at - SUBFRAME_HEADER_LEN))?;
        return Err(Opaque::Aggregate);
    }
    take_body(packet, padding)
}

/// The packets in a frame that is an [`Opaque::Aggregate`], as far as it was captured.
///
/// ```text
/// | Destination | Source | Length 16 | body, padded to 32 bits | ...
/// ```
pub fn subframes<'a>(aggregate: &Packet<'a>) -> impl Iterator<Item = (Packet<'a>, Option<Opaque>)> {
    let original_len = aggregate.original_len.max(aggregate.payload.len());
    let mut rest = Some(Packet { original_len, ..*aggregate });
    std::iter::from_fn(move || {
        let mut packet = rest.take()?;
        let len = usize::from(take_ethernet(&mut packet).ok()?);
        let mut after = packet;
        let padded_len = (SUBFRAME_HEADER_LEN + len).next_multiple_of(4) - SUBFRAME_HEADER_LEN;
        rest = skip(&mut after, padded_len).ok().map(|()| after);

        packet.payload = &packet.payload[..len.min(packet.payload.len())];
        packet.original_len = packet.original_len.min(len);
        let next =
            take_body(&mut packet, 0).and_then(|next| take_encapsulations(next, &mut packet));
        Some((Packet { ether_type: next.ok(), ..packet }, next.err()))
    })
}

fn take_body(packet: &mut Packet<'_>, padding: usize) -> Next {
    let places = MESH_CONTROL_LENS.into_iter().flat_map(|len| [len, len + padding]);
    skip(packet, find_snap(packet, places).unwrap_or(0))?;
    take_llc(packet)
}

/// The first of these offsets at which a SNAP header starts.
fn find_snap(packet: &Packet<'_>, offsets: impl IntoIterator<Item = usize>) -> Option<usize> {
    let is_snap =
        |&at: &usize| packet.payload.get(at..).is_some_and(|rest| rest.starts_with(&SNAP));
    offsets.into_iter().find(is_snap)
}
