//! Static multicast routes: one copy for each further port, labelled as that port's peer asked.

use shim_atm::ipv4::Header;
use shim_atm::{FlowId, FlowType, Framing, Mac};

use super::{BODY, Pipeline, field};
use crate::counter::Counter;
use crate::engine::fib::Adjacency;
use crate::engine::router::{PortId, PortSet};
use crate::frame::{Backend, Frame};

impl<B: Backend> Pipeline<'_, B> {
    /// `popped` is the type of the label that the datagram arrived with.
    #[inline(never)]
    pub(super) fn replicate_datagram(&mut self, frame: Frame, popped: Option<FlowType>) {
        let header = Header(field(self.backend.window(&frame), BODY));
        match self.engine.fib.router.resolve_group(self.port, header.source(), header.destination())
        {
            Err(reason) => self.hand_to_kernel(frame, reason),
            Ok(_) if header.ttl() <= 1 => self.hand_to_kernel(frame, Counter::ToKernelTtl),
            Ok(ports) => {
                self.detect(&frame, popped);
                self.for_each_copy(ports, frame, |pipeline, port, copy| {
                    pipeline.emit_copy(port, copy, popped)
                });
            }
        }
    }

    /// Swaps toward each peer that has labelled the same flow, and pops toward the other ports.
    #[inline(never)]
    pub(super) fn replicate_labelled(
        &mut self,
        framing: Framing,
        flow: &FlowId,
        total_len: usize,
        frame: Frame,
    ) {
        let ports =
            self.engine.fib.router.resolve_group(self.port, flow.source(), flow.destination());
        let (Ok(ports), Some(onward)) = (ports, flow.downstream()) else {
            return self.pop_and_route(framing, flow, frame);
        };
        self.for_each_copy(ports, frame, |pipeline, id, copy| {
            let router = &pipeline.engine.fib.router;
            let port = router.port(id);
            let peer = Adjacency::new(router, id, port.peer);
            if peer.is_peer
                && pipeline.may_label
                && total_len <= port.mtu.into()
                && let Some(entry) = pipeline.engine.flows.get(id, &onward)
            {
                entry.usage.count(total_len);
                let label = entry.label;
                pipeline.swap_to(framing, flow, &peer, label, copy);
            } else if let Some(copy) = pipeline.pop(framing, flow, copy) {
                pipeline.emit_copy(id, copy, Some(flow.kind()));
            }
        });
    }

    /// The last port gets the frame itself.
    fn for_each_copy(
        &mut self,
        ports: PortSet,
        frame: Frame,
        mut send: impl FnMut(&mut Self, PortId, Frame),
    ) {
        let Some(last) = ports.iter().last() else {
            return self.discard(frame, Counter::DropTxFull);
        };
        for port in ports.iter().filter(|&port| port != last) {
            match self.backend.duplicate(&frame) {
                Some(copy) => {
                    self.count(Counter::MulticastCopies);
                    send(self, port, copy);
                }
                None => self.count(Counter::DropNoFrame),
            }
        }
        send(self, last, frame);
    }

    fn emit_copy(&mut self, id: PortId, frame: Frame, popped: Option<FlowType>) {
        let router = &self.engine.fib.router;
        let port = router.port(id);
        let window = &*self.backend.window(&frame);
        let header = Header(field(window, BODY));
        if header.total_len() > port.mtu.into() {
            return self.discard(frame, Counter::DropMulticastTooBig);
        }
        // A labelled copy goes to the peer, and a plain one to the group.
        let group = Adjacency::new(router, id, Some(Mac::of_group(header.destination())));
        let peer = Adjacency::new(router, id, port.peer);
        self.emit(&peer, &group, None, frame, popped);
    }
}
