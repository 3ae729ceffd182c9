//! RFC 1954's encapsulations: any bytes can be expanded, and a valid datagram comes back.

#![no_main]

use shim_atm::encapsulation::{bytes_saved, compress, expand, trim};
use shim_atm::ipv4::{self, Header};
use shim_atm::{FlowId, FlowType, checksum};

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    assert!(trim(bytes).is_none_or(|datagram| bytes.starts_with(datagram)));
    for kind in [FlowType::Type0, FlowType::Type1, FlowType::Type2] {
        if let Some((fields, payload)) = bytes.split_first_chunk() {
            let mut buffer = payload.to_vec();
            let expanded = expand(&FlowId::from_fields(kind, *fields), &mut buffer);
            assert!(expanded.is_err() || kind == FlowType::Type0 || is_valid(&buffer));
        }
        let mut datagram = bytes.to_vec();
        let flow = repair(&mut datagram, kind);
        let mut buffer = datagram.clone();
        let compressed = compress(kind, &mut buffer);
        let Some(flow) = flow else { continue };
        assert_eq!(compressed, Ok(()));
        buffer[..bytes_saved(kind)].fill(0xEE);
        assert_eq!(expand(&flow, &mut buffer), Ok(()));
        // One's complement has two zeros, so the checksum need only be right.
        assert!(is_valid(&buffer));
        assert_eq!((&buffer[..10], &buffer[12..]), (&datagram[..10], &datagram[12..]));
    }
});

/// Corrects the checksum, and gives the datagram's flow, if the headers are all there.
fn repair(datagram: &mut [u8], kind: FlowType) -> Option<FlowId> {
    let header_len =
        Some(Header::new(datagram)?.header_len()).filter(|&n| n >= ipv4::HEADER_LEN)?;
    let ports = *datagram.get(header_len..)?.first_chunk()?;
    datagram[10..12].fill(0);
    let sum = !checksum::sum(&datagram[..header_len]);
    datagram[10..12].copy_from_slice(&sum.to_be_bytes());
    Some(FlowId::of(kind, Header::new(datagram)?, ports))
}

fn is_valid(datagram: &[u8]) -> bool {
    Header::new(datagram).is_some_and(|h| checksum::sum(&datagram[..h.header_len()]) == 0xFFFF)
}
