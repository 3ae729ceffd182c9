//! IFMP messages, and the frames that carry them.

#![no_main]

use std::net::Ipv4Addr;

use control::config::DefaultChannel;
use control::framing::Datagram;
use control::ifmp::message::{Body, Message, Redirection};
use cutthru_fuzz::{repair_ifmp, round_trip};

const FROM: Ipv4Addr = Ipv4Addr::new(10, 0, 0, 1);
const TO: Ipv4Addr = Ipv4Addr::new(10, 0, 0, 2);

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    if let Some(datagram) = Datagram::parse(bytes) {
        assert_eq!(Datagram::parse(&datagram.emit(DefaultChannel::Atm)), Some(datagram));
    }
    let mut bytes = bytes.to_vec();
    repair_ifmp(&mut bytes, FROM, TO);
    let parse = |bytes: &[u8]| Message::parse(FROM, TO, bytes).map(without_bad_elements);
    round_trip(&bytes, parse, |message| message.emit(FROM, TO));
});

fn without_bad_elements(mut message: Message) -> Message {
    if let Message::Redirection(Redirection { body, .. }) = &mut message
        && let Body::Redirect(elements) | Body::Reclaim(elements) | Body::ReclaimAck(elements) =
            body
    {
        assert!(elements.valid.iter().all(|element| !element.label.is_reserved()));
        *elements = std::mem::take(&mut elements.valid).into();
    }
    message
}
