//! Loss and delay measurement messages and their TLVs.

#![no_main]

use control::sfl::loss::Message;
use control::sfl::{delay, timestamp};
use cutthru_fuzz::round_trip;

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    round_trip(bytes, Message::parse, Message::emit);
    round_trip(bytes, delay::Message::parse, delay::Message::emit);
    if let Ok(delay::Message { responder_format, timestamps: [end, .., start], .. }) =
        delay::Message::parse(bytes)
    {
        let [forward, back] =
            [(start, end), (end, start)].map(|(a, b)| timestamp::between(responder_format, a, b));
        assert!(
            forward.zip(back).is_none_or(|(forward, back)| forward.is_zero() && back.is_zero())
        );
    }
    let salvaged = Message::salvage(bytes);
    if let Ok(message) = Message::parse(bytes) {
        assert_eq!(salvaged, Some(Message { tlvs: Vec::new(), ..message }));
    }
});
