//! Restores the datagrams of a capture that was made between two nodes.

use control::ifmp::message::Message;
use shim_atm::ipv4::{self, Header};
use shim_atm::{Framing, Label, ethernet};

use crate::Packet;
use crate::decode::bindings::Bindings;
use crate::decode::comment::noted_flow;
use crate::decode::labelled::{rebuild, under_sfl};

/// Learns what labels mean as `decode` does: from Redirects, and from `lab capture`'s comments.
#[derive(Default)]
pub(super) struct Labels {
    bindings: Bindings,
    buffer: Vec<u8>,
}

impl Labels {
    /// Whether a packet has no label and says nothing of one, as nearly all in most captures.
    #[inline]
    pub(super) fn is_plain(packet: &Packet<'_>) -> bool {
        packet.ether_type == Some(ethernet::IPV4)
            && packet.payload.get(ipv4::field::PROTOCOL) != Some(&ipv4::IFMP)
            && Framing::of(ethernet::IPV4, packet.payload).is_none()
    }

    /// The packet as it would be without a label; `None` if the label's flow is not known.
    pub(super) fn remove<'a>(
        &'a mut self,
        packet: &Packet<'a>,
        comment: &[u8],
    ) -> Option<Packet<'a>> {
        let noted = noted_flow(comment);
        let flow = |label| noted.or_else(|| self.bindings.flow(packet, label));
        let is_ours = |label| label == Label::DEFAULT_CHANNEL || flow(label).is_some();
        let labelled = |packet: &Packet<'_>| Framing::read(packet.ether_type?, packet.payload);
        // Other MPLS is left as it is, for the steps that know its many forms.
        let marked = under_sfl(packet, is_ours).map(|(_, inner)| inner);
        let is_known = |inner: &Packet<'_>| {
            labelled(inner)
                .is_some_and(|(framing, label)| framing == Framing::Ipv4 || is_ours(label))
        };
        let mut packet = marked.filter(is_known).unwrap_or(*packet);
        if let Some((framing, label)) = labelled(&packet) {
            let datagram = match label {
                Label::DEFAULT_CHANNEL => framing.default_datagram(packet.payload)?,
                _ => rebuild(framing, &flow(label)?, packet.payload, &mut self.buffer).ok()?,
            };
            packet.original_len = packet.original_len + datagram.len() - packet.payload.len();
            (packet.ether_type, packet.payload) = (Some(ethernet::IPV4), datagram);
        }
        if let Some((header, message)) = ifmp_message(&packet) {
            self.bindings.learn(&packet, header, &message);
        }
        Some(packet)
    }
}

fn ifmp_message<'a>(packet: &Packet<'a>) -> Option<(Header<'a>, Message)> {
    let header = Header::new(packet.payload).filter(|header| {
        packet.ether_type == Some(ethernet::IPV4) && header.protocol() == ipv4::IFMP
    })?;
    let data = packet.payload.get(header.header_len()..header.total_len())?;
    Some((header, Message::parse(header.source(), header.destination(), data).ok()?))
}
