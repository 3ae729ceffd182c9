//! The capture reader: the file formats, their compression, and every link layer.

#![no_main]

use capture::decode::Decoder;
use capture::{Opaque, Reader, subframes};

/// One of each kind that is read.
const LINK_TYPES: [u32; 16] =
    [0, 1, 9, 51, 100, 101, 105, 113, 119, 123, 127, 192, 204, 219, 239, 276];

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    read(bytes);
    // The same bytes as one frame, since few changes to a file leave its lengths right.
    if let [choice, uncaptured, frame @ ..] = bytes {
        let (link, len) = (LINK_TYPES[usize::from(*choice) % LINK_TYPES.len()], frame.len() as u32);
        let headers = [0xA1B2_C3D4, 0, 0, 0, 0, link, 0, 0, len, len + u32::from(*uncaptured)];
        read(&[headers.map(u32::to_le_bytes).as_flattened(), frame].concat());
    }
});

fn read(file: &[u8]) {
    let is_printable = |text: String| !text.contains(char::is_control);
    let mut reader = match Reader::new(file) {
        Ok(reader) => reader,
        Err(error) => return assert!(is_printable(error.to_string())),
    };
    let mut decoder = Decoder::default();
    loop {
        let (packet, opaque) = match reader.next_frame() {
            Ok(Some(frame)) => frame,
            Ok(None) => break,
            Err(error) => return assert!(is_printable(error.to_string())),
        };
        assert!(packet.original_len >= packet.payload.len());
        assert_eq!(packet.ether_type.is_none(), opaque.is_some());
        if opaque == Some(Opaque::Aggregate) {
            assert!(subframes(&packet).all(|(part, _)| part.original_len >= part.payload.len()));
        }
        assert!(is_printable(decoder.describe_frame(&packet, opaque).replace('\n', "")));
    }
    assert!(reader.bytes_consumed() <= file.len() as u64);
}
