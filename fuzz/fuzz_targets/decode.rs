//! `cutthru decode`, on a series of frames, since a Redirect changes how later ones are read.

#![no_main]

use std::net::Ipv4Addr;

use capture::Packet;
use capture::decode::Decoder;
use control::sfl::{ach, loss};
use cutthru_fuzz::{repair_fanp, repair_ifmp};
use shim_atm::{Mac, ethernet, ipv4};

const PPPOE_SESSION: u16 = 0x8864;

libfuzzer_sys::fuzz_target!(|frames: Vec<(u8, u8, &[u8])>| {
    let mut decoder = Decoder::default();
    for (choice, cut, body) in frames {
        let frame = wrap(choice >> 1, choice & 1, body.to_vec());
        let captured = &frame[..frame.len().saturating_sub(cut.saturating_sub(200).into())];
        let text = decoder.describe(&Packet::ethernet(captured, frame.len()));
        assert!(!text.is_empty() && !text.contains(|c: char| c.is_control() && c != '\n'));
    }
});

fn wrap(kind: u8, sender: u8, mut body: Vec<u8>) -> Vec<u8> {
    let [(source, from), (destination, to)] =
        [sender, 1 - sender].map(|n| (Mac([2, 0, 0, 0, 0, n]), Ipv4Addr::new(10, 0, 0, n + 1)));
    let link = |ether_type| ethernet::header(destination, source, ether_type);
    let datagram = |protocol, body: &[u8]| {
        let header = ipv4::header(from, to, protocol, 1, (ipv4::HEADER_LEN + body.len()) as u16);
        [&link(ethernet::IPV4)[..], &header, body].concat()
    };
    let channel = |channel_type, payload| {
        ach::Frame { destination, source, sfl: None, channel_type, payload }.emit()
    };
    match kind % 10 {
        0 => {
            repair_ifmp(&mut body, from, to);
            datagram(ipv4::IFMP, &body)
        }
        1 => {
            repair_fanp(&mut body);
            datagram(ipv4::FANP, &body)
        }
        2 => channel(control::config::PortConfig::default().sfl_channel_type, &body),
        3 => channel(loss::CHANNEL_TYPE, &body),
        4 => [&link(ethernet::LABELLED)[..], &body].concat(),
        5 => [&link(ethernet::MPLS)[..], &body].concat(),
        6 => [&link(ethernet::IPV4)[..], &body].concat(),
        7 => [&link(PPPOE_SESSION)[..], &body].concat(),
        8 => [&link(body.len().min(1500) as u16)[..], &body].concat(),
        _ => body,
    }
}
