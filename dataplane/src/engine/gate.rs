//! The gate, which keeps a connection with Linux until Linux's firewall has let it through.

use shim_atm::{FlowId, FlowType, ipv4};

use super::fib::Adjacency;
use super::{Pipeline, field, ingress};
use crate::frame::{Backend, Frame};

const UDP_HEADER_LEN: usize = 8;
const TCP_HEADER_LEN: usize = 20;
const TCP_FLAGS: usize = 13;
const FIN: u8 = 0x01;
const SYN: u8 = 0x02;
const RST: u8 = 0x04;
const ACK: u8 = 0x10;
const URG: u8 = 0x20;

/// What the gate reads of a datagram, whether or not it is under a label.
#[derive(Clone, Copy)]
pub(super) struct Segment {
    /// Where the TCP or UDP header starts in the frame's window, or would if it had its ports.
    pub(super) start: usize,
    pub(super) total_len: usize,
}

impl<B: Backend> Pipeline<'_, B> {
    /// Whether an unfragmented datagram of `flow` may go to `to`. If so, it is counted.
    #[inline(never)]
    pub(super) fn is_admitted(
        &mut self,
        frame: &Frame,
        flow: &FlowId,
        segment: Segment,
        to: &Adjacency,
    ) -> bool {
        let window = &*self.backend.window(frame);
        let is_tcp = flow.protocol() == ipv4::TCP;
        let header_len = if is_tcp { TCP_HEADER_LEN } else { UDP_HEADER_LEN };
        if flow.kind() != FlowType::Type1 || segment.total_len < ipv4::HEADER_LEN + header_len {
            return false;
        }
        let Some((admission, usage)) = self.engine.admissions.get(self.port, flow) else {
            return false;
        };
        let [flags] = if is_tcp { *field(window, segment.start + TCP_FLAGS) } else { [ACK] };
        if flags & (FIN | SYN | RST) != 0 {
            admission.generation = 0;
        }
        let is_admitted = admission.generation != 0
            && Some(admission.generation) == self.gate
            && flags & (ACK | URG) == ACK
            && (admission.from, admission.to, admission.next_hop)
                == (ingress::source(window), to.port, to.mac());
        if is_admitted {
            usage.count(segment.total_len);
        }
        is_admitted
    }
}
