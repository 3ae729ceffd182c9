//! Finds the label in a frame of either framing, and rebuilds the datagram behind it.

use shim_atm::encapsulation::Error;
use shim_atm::framing::LEAD;
use shim_atm::{FlowId, Framing, Label, ethernet};

use crate::Packet;
use crate::link::{MPLS_TYPES, under_mpls};

/// MPLS reserves the labels below this one.
const FIRST_SFL: u32 = 16;

/// A synonymous flow label, and the frame under it as if it had come alone. `is_bound` says whether
/// the flow of an RFC 1954 label is known.
pub(crate) fn under_sfl<'a>(
    packet: &Packet<'a>,
    is_bound: impl FnOnce(Label) -> bool,
) -> Option<(u32, Packet<'a>)> {
    packet.ether_type.filter(|ether_type| MPLS_TYPES.contains(ether_type))?;
    let (entry, payload) = packet.payload.split_first_chunk()?;
    let (sfl, is_alone) = (u32::from_be_bytes(*entry) >> 12, entry[2] & 1 == 1);
    let carried = under_mpls(packet);
    let ether_type = match payload.first().filter(|_| is_alone && sfl >= FIRST_SFL)? >> 4 {
        // A pseudowire's control word looks like one of our labels.
        0 if carried.is_err() || Framing::EtherType.label(payload).is_some_and(is_bound) => {
            Framing::EtherType.ether_type()
        }
        4 if carried.is_ok_and(|inner| inner.payload.len() == payload.len()) => ethernet::IPV4,
        _ => return None,
    };
    let original_len = packet.original_len.saturating_sub(entry.len());
    Some((sfl, Packet { ether_type: Some(ether_type), payload, original_len, ..*packet }))
}

/// The datagram that a labelled frame's body stands for, as far as it was captured.
pub(crate) fn rebuild<'a>(
    framing: Framing,
    flow: &FlowId,
    body: &[u8],
    buffer: &'a mut Vec<u8>,
) -> Result<&'a [u8], Error> {
    buffer.clear();
    buffer.resize(framing.body_start(flow.kind()), 0);
    buffer.extend(body);
    framing.pop(flow, buffer)?;
    Ok(&buffer[LEAD..])
}
