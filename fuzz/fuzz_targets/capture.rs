//! The capture reader: pcap, pcapng and gzip.

#![no_main]

use capture::Reader;

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let Ok(mut reader) = Reader::new(bytes) else { return };
    loop {
        match reader.next_packet() {
            Ok(Some(packet)) => assert!(packet.original_len >= packet.payload.len()),
            Ok(None) => break,
            Err(error) => return assert!(!error.to_string().contains(char::is_control)),
        }
    }
    assert!(reader.bytes_consumed() <= bytes.len() as u64);
});
