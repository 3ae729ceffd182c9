//! The flow that `lab capture` noted beside a labelled frame.
//!
//! A capture that begins in the middle of a flow lacks its Redirect. `lab capture` asks the nodes,
//! and puts the frame's description in a pcapng comment:
//!
//! ```text
//! SFL 16, label 0/33 type 1: udp 10.0.0.1:1000 > 10.0.0.2:2000 ttl 63 tos 0x10, 115 bytes
//! label 0/34 type 2: icmp 10.0.0.1 > 10.0.0.2 ttl 63, 84 bytes
//! ```

use std::net::Ipv4Addr;

use shim_atm::{FlowId, FlowType, ipv4};

/// `None` for any other comment. A wrong one does no harm, since the header checksum exposes it.
pub(crate) fn noted_flow(comment: &[u8]) -> Option<FlowId> {
    let (label, datagram) = str::from_utf8(comment).ok()?.split_once(": ")?;
    let (_, code) = label.split_once("label ")?.1.split_once(" type ")?;
    let kind = FlowType::from_code(code.parse().ok()?)?;
    if kind == FlowType::Type0 {
        return Some(FlowId::TYPE0);
    }
    let words: Vec<_> = datagram.split(',').next()?.split(' ').collect();
    let (protocol, source, destination, ttl, rest) = match &words[..] {
        ["protocol", _, source, ">", destination, "ttl", ttl, rest @ ..] => {
            (0, source, destination, ttl, rest)
        }
        [name, source, ">", destination, "ttl", ttl, rest @ ..] => {
            (if *name == "tcp" { ipv4::TCP } else { ipv4::UDP }, source, destination, ttl, rest)
        }
        _ => return None,
    };
    let ((source, [a, b]), (destination, [c, d])) = (end(source)?, end(destination)?);
    let tos = match rest {
        ["tos", tos] => u8::from_str_radix(tos.strip_prefix("0x")?, 16).ok()?,
        _ => 0,
    };
    let start = [ipv4::NO_OPTIONS, tos, ttl.parse().ok()?, protocol];
    let fields = [start, source.octets(), destination.octets(), [a, b, c, d]];
    Some(FlowId::from_fields(kind, fields.as_flattened().try_into().ok()?))
}

/// An address, and its port or zero.
fn end(text: &str) -> Option<(Ipv4Addr, [u8; 2])> {
    let (address, port) = text.split_once(':').unwrap_or((text, "0"));
    Some((address.parse().ok()?, port.parse::<u16>().ok()?.to_be_bytes()))
}
