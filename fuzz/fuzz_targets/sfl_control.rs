//! SFL control messages, and the associated channel that carries them.

#![no_main]

use control::sfl::ach::Frame;
use control::sfl::message::Message;
use cutthru_fuzz::round_trip;

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    round_trip(bytes, Message::parse, Message::emit);
    let salvaged = Message::salvage(bytes);
    if let Ok(message) = Message::parse(bytes) {
        let handle = |message: &Message| (message.code, message.session, message.batch);
        assert_eq!(salvaged.as_ref().map(handle), Some(handle(&message)));
        assert!(message.fec.prefix().is_none_or(|prefix| prefix == prefix.trunc()));
    }
    if let Some(frame) = Frame::parse(bytes) {
        assert_eq!(Frame::parse(&frame.emit()), Some(frame));
    }
});
