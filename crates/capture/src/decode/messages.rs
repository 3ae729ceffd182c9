//! Control messages in words: a headline, then a line for each element.

use control::fanp::message::{self as fanp, Object};
use control::ifmp::message::{
    self as ifmp, Adjacency, AdjacencyOp, Body, Element, Elements, ErrorElement, Redirection,
};
use control::sfl::message::{self as sfl, Code, Entry};
use control::sfl::tlv::{SflTlv, Tlv};
use control::sfl::{delay, loss, timestamp};

pub(super) fn ifmp(message: ifmp::Message) -> String {
    match message {
        ifmp::Message::Adjacency(message) => adjacency(message),
        ifmp::Message::Redirection(message) => redirection(message),
    }
}

/// The valid elements of a message that binds labels or takes them back.
pub(super) fn elements_of(message: &ifmp::Message) -> &[Element] {
    match message {
        ifmp::Message::Redirection(Redirection {
            body: Body::Redirect(all) | Body::Reclaim(all) | Body::ReclaimAck(all),
            ..
        }) => &all.valid,
        _ => &[],
    }
}

fn adjacency(message: Adjacency) -> String {
    let name = match message.op {
        AdjacencyOp::Syn => "SYN",
        AdjacencyOp::SynAck => "SYNACK",
        AdjacencyOp::RstAck => "RSTACK",
        AdjacencyOp::Ack => "ACK",
    };
    let Adjacency { sender_instance, peer_instance, peer_identity, .. } = message;
    let headline = format!(
        "{name}, instance {sender_instance}, peer {peer_identity} instance {peer_instance} \
         next {}, interval {} s",
        message.peer_next_sequence, message.max_ack_interval
    );
    // A lone address is the source address.
    let addresses = message.addresses.iter().filter(|_| message.addresses.len() > 1);
    lines(headline, addresses.map(|address| format!("address {address}")))
}

fn redirection(message: Redirection) -> String {
    let Redirection { sender_instance, peer_instance, sequence, body } = message;
    let (name, details) = match body {
        Body::Redirect(all) => ("Redirect", elements(all)),
        Body::Reclaim(all) => ("Reclaim", elements(all)),
        Body::ReclaimAck(all) => ("Reclaim Ack", elements(all)),
        Body::LabelRange(range) => ("Label Range", vec![format!("labels {range}")]),
        Body::Error(element) => ("Error", vec![error(element)]),
        Body::LaterVersion { version, op_code } => {
            ("unknown message", vec![format!("version {version}, op code {op_code}")])
        }
    };
    let instances = format!("instance {sender_instance}, peer instance {peer_instance}");
    lines(format!("{name}, sequence {sequence}, {instances}"), details)
}

fn elements(all: Elements) -> Vec<String> {
    let valid = all.valid.iter().map(|Element { flow, label, lifetime }| {
        let binding = format!("label {label} type {}: {flow}", flow.kind() as u8);
        if *lifetime == 0 { binding } else { format!("{binding}, for {lifetime} s") }
    });
    let unknown = all.unknown_flow_types.iter().map(|kind| format!("unknown flow type {kind}"));
    let discarded = (all.discarded > 0).then(|| format!("invalid elements: {}", all.discarded));
    valid.chain(unknown).chain(discarded).collect()
}

fn error(element: ErrorElement) -> String {
    match element {
        ErrorElement::BadVersion(latest) => format!("bad version; the latest known is {latest}"),
        ErrorElement::BadFlowType(kind) => format!("bad flow type {kind}"),
        ErrorElement::Unknown { code, parameter } => format!("code {code}, parameter {parameter}"),
    }
}

pub(super) fn fanp(message: fanp::Message) -> String {
    let fanp::Message { op, sender_id, receiver_id, objects } = message;
    let objects = objects.iter().map(|object| match object {
        Object::Capability(capabilities) => format!("capabilities {capabilities}"),
        Object::VcidRange(range) => format!("VCID range {range}"),
        Object::Unknown { object_type, flags, body } => {
            format!("object of type {object_type}, flags {flags:#04x}, {} bytes", body.len())
        }
    });
    lines(format!("{op}, sender ID {sender_id}, receiver ID {receiver_id}"), objects)
}

pub(super) fn sfl(message: sfl::Message) -> String {
    let sfl::Message { code, session, batch, lifetime, entries, fec, tlvs } = message;
    let name = match code {
        Code::Request => "Request",
        Code::Refresh => "Refresh",
        Code::Withdraw => "Withdraw",
        Code::Grant => "Grant",
        Code::RefreshAck => "Refresh-Ack",
        Code::WithdrawAck => "Withdraw-Ack",
        Code::UnspecifiedError => "Unspecified Error",
        Code::Unable => "SFL-Unable",
        Code::UnknownQuery(code) => &format!("query {code:#04x}"),
        Code::UnknownResponse(code) => &format!("response {code:#04x}"),
    };
    let headline = format!("{name}, session {session}, batch {batch}, {fec}, for {lifetime} s");
    lines(headline, entries.iter().map(entry).chain(tlvs.iter().map(tlv)))
}

fn entry(entry: &Entry) -> String {
    let flags = [
        (entry.valid, ", valid"),
        (entry.request, ", requested"),
        (entry.allocated, ", allocated"),
        (entry.withdraw, ", withdrawn"),
    ];
    let flags: String = flags.iter().filter_map(|&(set, name)| set.then_some(name)).collect();
    format!("SFL {}{flags}", entry.sfl)
}

/// The counters move between query and response (RFC 6374, 4.2.3 and 4.2.4).
pub(super) fn loss(message: loss::Message) -> String {
    let loss::Message { code, session, counters: [first, _, third, fourth], .. } = message;
    let unit = if message.octets { "bytes" } else { "packets" };
    let headline = match code {
        loss::Code::Query(_) => format!("query, session {session}, {code}: {first} {unit} sent"),
        loss::Code::SUCCESS => {
            format!("response, session {session}, {code}: {third} {unit} sent, {fourth} received")
        }
        loss::Code::Response(_) => format!("response, session {session}, {code}"),
    };
    lines(headline, message.tlvs.iter().map(tlv))
}

/// The query's time is first in a query, and third in its response (RFC 6374, 3.2).
pub(super) fn delay(message: delay::Message) -> String {
    let delay::Message { code, session, timestamps: [first, _, third, fourth], .. } = message;
    let time = |bits: u64| match message.querier_format {
        timestamp::PTP => format!("{}.{:09}", bits >> 32, bits as u32),
        format => format!("{bits:#018x} in timestamp format {format}"),
    };
    let headline = match code {
        loss::Code::Query(_) => {
            format!("query, session {session}, {code}: sent at {}", time(first))
        }
        loss::Code::SUCCESS => {
            let held = timestamp::between(message.responder_format, fourth, first);
            let held = held.map(|held| format!(", held for {:.3} ms", held.as_secs_f64() * 1e3));
            let (sent, held) = (time(third), held.unwrap_or_default());
            format!("response, session {session}, {code}: query sent at {sent}{held}")
        }
        loss::Code::Response(_) => format!("response, session {session}, {code}"),
    };
    lines(headline, message.tlvs.iter().map(tlv))
}

fn tlv(tlv: &Tlv) -> String {
    match tlv {
        Tlv::Padding(bytes) => format!("padding, {} bytes", bytes.len()),
        Tlv::ReturnAddress(address) => format!("return address {address}"),
        Tlv::DestinationAddress(address) => format!("destination address {address}"),
        Tlv::SourceAddress(address) => format!("source address {address}"),
        Tlv::QueryInterval(interval) => format!("query interval {interval} ms"),
        Tlv::Sfl(SflTlv { batch, index, sfl, fec }) => {
            format!("SFL {sfl}, batch {batch}, index {index}, {fec}")
        }
        Tlv::Unknown { kind, value } => format!("TLV of type {kind}, {} bytes", value.len()),
    }
}

fn lines(headline: String, details: impl IntoIterator<Item = String>) -> String {
    details.into_iter().fold(headline, |text, line| text + "\n" + &line)
}
