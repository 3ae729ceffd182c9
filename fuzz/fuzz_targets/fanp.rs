//! FANP's Neighbor Discovery messages.

#![no_main]

use control::fanp::message::Message;
use cutthru_fuzz::{repair_fanp, round_trip};

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let mut bytes = bytes.to_vec();
    repair_fanp(&mut bytes);
    round_trip(&bytes, Message::parse, Message::emit);
});
