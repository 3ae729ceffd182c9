//! Frames that the offload program has finished, but cannot send itself.
//!
//! Some drivers cannot transmit a frame that XDP redirects to them. For such a port the program
//! hands the finished frame to a worker, which relays it without running the engine. The program
//! marks the frame by overwriting its source address with `RELAY_MARK` and the outgoing port.

use shim_atm::{Mac, ethernet};

use crate::PortId;
use crate::ebpf::layout;

/// The Ethernet header, and the SFL that may follow it.
pub(crate) const RELAY_HEADERS: usize = ethernet::HEADER_LEN + 4;

/// The SFL that XDP has put on a frame. It counts as sent only once the port has taken the frame.
pub(crate) fn sfl_of(frame: &[u8]) -> Option<u32> {
    let [.., high, low, a, b, c, d] = *frame.first_chunk::<RELAY_HEADERS>()?;
    let has_sfl = u16::from_be_bytes([high, low]) == ethernet::MPLS;
    has_sfl.then_some(u32::from_be_bytes([a, b, c, d]) >> 12)
}

/// If XDP has marked this frame for a worker to send, restores its source and returns its port.
pub(crate) fn take_relay_mark(frame: &mut [u8], mac: impl FnOnce(PortId) -> Mac) -> Option<PortId> {
    let source = frame.get_mut(6..)?.first_chunk_mut::<6>()?;
    let port = (source[0] == layout::RELAY_MARK as u8).then_some(PortId(source[1]))?;
    *source = mac(port).0;
    Some(port)
}
