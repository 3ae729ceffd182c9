//! Loss measurement messages and their TLVs.

#![no_main]

use control::sfl::loss::Message;
use cutthru_fuzz::round_trip;

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    round_trip(bytes, Message::parse, Message::emit);
    let salvaged = Message::salvage(bytes);
    if let Ok(message) = Message::parse(bytes) {
        assert_eq!(salvaged, Some(Message { tlvs: Vec::new(), ..message }));
    }
});
