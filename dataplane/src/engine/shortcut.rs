//! The common cases, in as few steps as they allow: a Type 1 flow whose routing decision is in its
//! table entry, and still holds. Any other frame goes the long way, untouched and in its turn.
//!
//! Each run starts all its lookups first, so that it then finds their entries in the cache.

use shim_atm::ipv4::{self, Header};
use shim_atm::{FlowId, FlowType, Mac, checksum, encapsulation, ethernet};

use super::switch::{self, PAYLOAD};
use super::{BATCH, BODY, Pipeline, field, field_mut, ingress, route};
use crate::counter::Counter;
use crate::frame::{Backend, Frame, HEADROOM, Window};
use crate::prefetch::prefetch;
use crate::table::{Key, Lookup, Next, Slot};

const MIN_TOTAL_LEN: usize = encapsulation::min_total_len(FlowType::Type1);

/// An Ethernet header as two overlapping words: the destination, and the source and EtherType.
#[derive(Clone, Copy, PartialEq, Eq)]
struct LinkHeader(u64, u64);

impl<B: Backend> Pipeline<'_, B> {
    /// Takes over the labelled frames at the start of `batch`, and returns how many.
    #[inline(never)]
    pub(super) fn labelled_run(&mut self, batch: &[Frame]) -> usize {
        let (mut slots, mut len) = ([0; BATCH], 0);
        for (slot, frame) in slots.iter_mut().zip(batch) {
            let window = &*self.backend.window(frame);
            if ingress::ether_type(window) != ethernet::LABELLED {
                break;
            }
            *slot = self.engine.labels.slot(self.port, ingress::label(window));
            prefetch(self.engine.labels.at(*slot));
            len += 1;
        }
        let (port, generation) =
            (self.engine.router.port(self.port), self.engine.router.generation());
        let from_peer = port.peer.map(|peer| LinkHeader::new(port.mac, peer, ethernet::LABELLED));
        for (&slot, frame) in slots.iter().zip(&batch[..len]) {
            if let Err(frame) = self.swap_or_pop(frame.take_over(), slot, from_peer, generation) {
                self.receive(frame);
            }
        }
        len
    }

    /// Takes over the frames at the start of `batch` that are not labelled, and returns how many.
    #[inline(never)]
    pub(super) fn plain_run(&mut self, batch: &[Frame]) -> usize {
        let (mut lookups, mut len) = ([Lookup::default(); BATCH], 0);
        for (lookup, frame) in lookups.iter_mut().zip(batch) {
            let window = &*self.backend.window(frame);
            if ingress::ether_type(window) == ethernet::LABELLED {
                break;
            }
            *lookup = self.engine.flows.begin(key(window));
            len += 1;
        }
        lookups[..len].iter_mut().for_each(|lookup| self.engine.flows.probe(lookup));
        let (port, generation) =
            (self.engine.router.port(self.port), self.engine.router.generation());
        let (own, peer) = (port.mac, port.peer.unwrap_or(Mac::BROADCAST));
        let from_peer = LinkHeader::new(own, peer, ethernet::IPV4);
        for (lookup, frame) in lookups.iter().zip(&batch[..len]) {
            if let Err(frame) = self.push(frame.take_over(), lookup, from_peer, generation) {
                self.receive(frame);
            }
        }
        len
    }

    #[inline(always)]
    fn swap_or_pop(
        &mut self,
        mut frame: Frame,
        slot: Slot,
        from_peer: Option<LinkHeader>,
        generation: u32,
    ) -> Result<(), Frame> {
        let (window, binding) = (self.backend.window(&frame), self.engine.labels.at(slot));
        let Some(flow) = &binding.flow else { return Err(frame) };
        let total_len = encapsulation::total_len(FlowType::Type1, field(window, PAYLOAD));
        let frame_len =
            PAYLOAD - HEADROOM + total_len - encapsulation::bytes_saved(FlowType::Type1);
        if Some(LinkHeader::of(window)) != from_peer
            || flow.kind() != FlowType::Type1
            || binding.generation != generation
            || !(MIN_TOTAL_LEN..=binding.mtu.into()).contains(&total_len)
            || frame_len > frame.size()
        {
            return Err(frame);
        }
        let destination = flow.destination();
        binding.usage.count(total_len);
        binding.used_at = self.now;
        frame.truncate(frame_len);
        match binding.next {
            Next::Swap(port) => {
                *field_mut(window, HEADROOM) = binding.out_header;
                *field_mut(window, BODY) = binding.out_label.to_bytes();
                self.transmit(port, frame, destination, Some(Counter::Swapped));
            }
            // Rebuilt as the next link's flow, the header needs no further change.
            Next::Pop(port)
                if let Some(onward) = flow.downstream()
                    && switch::rebuild::<1>(&onward, &binding.out_header, window, &mut frame)
                        .is_some() =>
            {
                self.count(Counter::Popped);
                self.transmit(port, frame, destination, None);
            }
            // `Route` has no MTU, and so never comes this far.
            Next::Pop(_) | Next::Route => self.discard(frame, Counter::DropBadChecksum),
        }
        Ok(())
    }

    #[inline(always)]
    fn push(
        &mut self,
        mut frame: Frame,
        lookup: &Lookup,
        from_peer: LinkHeader,
        generation: u32,
    ) -> Result<(), Frame> {
        let Some(entry) = self.engine.flows.routed(lookup, self.port, generation) else {
            return Err(frame);
        };
        let window = self.backend.window(&frame);
        let (link, header) = (LinkHeader::of(window), Header(field(window, BODY)));
        let (total_len, destination) = (header.total_len(), header.destination());
        // The key has vouched for the TTL and protocol. What the peer sends plain goes the long way,
        // where it can earn a label.
        if !link.is_from_another_station(from_peer)
            || header.0[0] != ipv4::NO_OPTIONS
            || header.is_fragment()
            || !(MIN_TOTAL_LEN..=entry.routed.mtu.into()).contains(&total_len)
            || ethernet::HEADER_LEN + total_len > frame.size()
            || checksum::sum(header.0) != 0xFFFF
        {
            return Err(frame);
        }
        frame.truncate(ethernet::HEADER_LEN + total_len);
        let action = route::push::<1>(window, &mut frame, &entry.routed.header, entry.label);
        entry.usage.count(total_len);
        let port = entry.port;
        self.transmit(port, frame, destination, action);
        Ok(())
    }
}

impl LinkHeader {
    fn new(destination: Mac, source: Mac, ether_type: u16) -> Self {
        let mut window = [0; size_of::<Window>()];
        *field_mut(&mut window, HEADROOM) = ethernet::header(destination, source, ether_type);
        Self::of(&window)
    }

    #[inline(always)]
    fn of(window: &Window) -> Self {
        let word = |at| u64::from_le_bytes(*field(window, HEADROOM + at));
        Self(word(0) << 16, word(6))
    }

    /// The destination and EtherType are the same, and the source is not.
    #[inline(always)]
    fn is_from_another_station(self, other: Self) -> bool {
        self.0 == other.0 && matches!(self.1 ^ other.1, 1..0x1_0000_0000_0000)
    }
}

/// The key that the datagram would have on the next link, if it were of Type 1.
#[inline(always)]
fn key(window: &Window) -> Key {
    let ports = *field(window, BODY + ipv4::HEADER_LEN);
    Key::downstream(&FlowId::of(FlowType::Type1, Header(field(window, BODY)), ports))
}
