//! The three ways out: a port, Linux, or a named drop.

use std::net::Ipv4Addr;

use shim_atm::encapsulation::DEFAULT_PREFIX;
use shim_atm::{Framing, ethernet};

use super::ingress::{self, SFL_LEN};
use super::{BODY, Pipeline, field_mut};
use crate::command::Report;
use crate::counter::Counter;
use crate::engine::fib::Adjacency;
use crate::engine::router::{NeighbourId, PortId};
use crate::frame::{Backend, Frame, HEADROOM};

/// The low 12 bits of an SFL's stack entry: traffic class 0, bottom of stack, TTL 255.
const SFL_FLAGS: u32 = 0x1FF;

impl<B: Backend> Pipeline<'_, B> {
    /// Sends a datagram, whose TTL is already the next link's, on the default channel.
    #[inline(always)]
    pub(super) fn transmit_plain(
        &mut self,
        to: &Adjacency,
        mut frame: Frame,
        destination: Ipv4Addr,
        action: Option<Counter>,
    ) {
        let window = self.backend.window(&frame);
        let with_prefix = frame.size() - ethernet::HEADER_LEN + DEFAULT_PREFIX.len();
        if to.atm && with_prefix <= to.link_mtu.into() {
            *field_mut(window, HEADROOM - DEFAULT_PREFIX.len()) =
                to.header(Framing::EtherType.ether_type());
            *field_mut(window, BODY - DEFAULT_PREFIX.len()) = DEFAULT_PREFIX;
            frame.retreat(DEFAULT_PREFIX.len());
        } else {
            *field_mut(window, HEADROOM) = to.header(ethernet::IPV4);
        }
        self.transmit(to.port, frame, destination, action);
    }

    /// Counts `action` only if the port takes the frame.
    #[inline(always)]
    pub(super) fn transmit(
        &mut self,
        port: PortId,
        frame: Frame,
        destination: Ipv4Addr,
        action: Option<Counter>,
    ) {
        let sent = match self.engine.sfls.is_marking() {
            false => self.backend.transmit(port, frame),
            true => self.mark_and_transmit(port, frame, destination),
        };
        if let Some(counter) = sent.err().or(action) {
            self.count(counter);
        }
    }

    #[cold]
    pub(super) fn hand_to_kernel(&mut self, frame: Frame, reason: Counter) {
        let sent = self.backend.hand_to_kernel(self.port, frame);
        self.count(sent.err().unwrap_or(reason));
    }

    #[cold]
    pub(super) fn discard(&mut self, frame: Frame, reason: Counter) {
        self.backend.discard(frame);
        self.count(reason);
    }

    #[cold]
    pub(super) fn report(&mut self, report: Report) {
        if !self.backend.report(report) {
            self.count(Counter::ReportsLost);
        }
    }

    /// Tells the control plane that a watched neighbour is in use.
    #[cold]
    pub(super) fn report_use(&mut self, neighbour: NeighbourId) {
        if self.backend.report(Report::NeighbourUsed(neighbour)) {
            self.engine.fib.stop_watching(neighbour);
        }
    }

    /// Puts an SFL on top of a finished frame, if it is being measured and there is room.
    #[inline(never)]
    fn mark_and_transmit(
        &mut self,
        port: PortId,
        mut frame: Frame,
        destination: Ipv4Addr,
    ) -> Result<(), Counter> {
        let body_len = frame.size() - ethernet::HEADER_LEN;
        let window = self.backend.window(&frame);
        let next_hop = ingress::destination(window);
        let fits = body_len + SFL_LEN <= self.engine.fib.router.port(port).mtu.into();
        let Some(sfl) = self.engine.sfls.mark_for(port, next_hop, destination).filter(|_| fits)
        else {
            return self.backend.transmit(port, frame);
        };
        *field_mut(window, HEADROOM - SFL_LEN) =
            ethernet::header(next_hop, ingress::source(window), ethernet::MPLS);
        *field_mut(window, BODY - SFL_LEN) = (sfl << 12 | SFL_FLAGS).to_be_bytes();
        frame.retreat(SFL_LEN);
        let frame_len = frame.size();
        self.backend.transmit(port, frame)?;
        self.engine.count_marked(port, sfl, frame_len);
        Ok(())
    }
}
