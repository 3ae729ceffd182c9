//! The reader and the writers, on captures that are built byte by byte.

use std::io::{ErrorKind, Read, Write};

use flate2::{Compression, write::GzEncoder};

use crate::*;

const MACS: [u8; 12] = [2, 0, 0, 0, 0, 2, 2, 0, 0, 0, 0, 1];
const SOURCE: Option<Mac> = Some(Mac([2, 0, 0, 0, 0, 1]));
const PAYLOAD: &[u8] = b"\x45abcde";

/// Builds files by hand, in either byte order.
#[derive(Clone, Copy)]
struct Build {
    big: bool,
}

const LITTLE: Build = Build { big: false };
const BIG: Build = Build { big: true };

impl Build {
    fn words(self, words: &[u32]) -> Vec<u8> {
        words
            .iter()
            .flat_map(|w| if self.big { w.to_be_bytes() } else { w.to_le_bytes() })
            .collect()
    }

    fn halves(self, first: u16, second: u16) -> Vec<u8> {
        [first, second].map(|h| if self.big { h.to_be_bytes() } else { h.to_le_bytes() }).concat()
    }

    /// One packet at 7 seconds and 5 ticks, of which the last 100 bytes were not captured.
    fn pcap(self, magic: u32, link: u32, frame: &[u8]) -> Vec<u8> {
        let len = frame.len() as u32;
        let rest = self.words(&[0, 0, 65535, link, 7, 5, len, len + 100]);
        [&self.words(&[magic]), &self.halves(2, 4), &rest, frame].concat()
    }

    fn block(self, kind: u32, body: &[u8]) -> Vec<u8> {
        let mut body = body.to_vec();
        body.resize(body.len().next_multiple_of(4), 0);
        let len = body.len() as u32 + 12;
        [self.words(&[kind, len]), body, self.words(&[len])].concat()
    }

    fn section(self) -> Vec<u8> {
        let body = [self.words(&[0x1A2B_3C4D]), self.halves(1, 0), vec![0xFF; 8]].concat();
        self.block(0x0A0D_0D0A, &body)
    }

    fn interface(self, link: u16, resolution: u8, offset: u32) -> Vec<u8> {
        let offset = self.words(&if self.big { [0, offset] } else { [offset, 0] });
        let options = [self.halves(9, 1), vec![resolution, 0, 0, 0], self.halves(14, 8), offset];
        self.block(1, &[self.halves(link, 0), vec![0; 4], options.concat()].concat())
    }

    fn packet(self, interface: u32, ticks: u64) -> Vec<u8> {
        let header = self.words(&[interface, (ticks >> 32) as u32, ticks as u32, 6, 6]);
        self.block(6, &[&header, PAYLOAD].concat())
    }
}

fn frame() -> Vec<u8> {
    [&MACS, &[8, 0][..], PAYLOAD].concat()
}

fn pcap() -> Vec<u8> {
    LITTLE.pcap(0xA1B2_C3D4, 1, &frame())
}

/// Two sections in different byte orders, with every kind of packet block.
fn pcapng() -> Vec<u8> {
    [
        LITTLE.section(),
        LITTLE.interface(101, 3, 0),
        LITTLE.interface(101, 0x80 | 10, 100),
        LITTLE.packet(0, 1500),
        LITTLE.block(0xBAD, b"skipped"),
        LITTLE.packet(1, 256),
        BIG.section(),
        BIG.interface(101, 12, 0),
        BIG.packet(0, 2_000_000_000_000),
        BIG.block(3, &[&BIG.words(&[6]), PAYLOAD].concat()),
        BIG.block(2, &[&BIG.words(&[9, 0, 1_000_000_000, 6, 6]), PAYLOAD].concat()),
    ]
    .concat()
}

fn gzip(bytes: &[u8]) -> Vec<u8> {
    let mut encoder = GzEncoder::new(Vec::new(), Compression::fast());
    encoder.write_all(bytes).unwrap();
    encoder.finish().unwrap()
}

/// The time of each packet in milliseconds, and the warning.
fn times(file: impl Read) -> Result<(Vec<u128>, Option<String>), Error> {
    let mut reader = Reader::new(file)?;
    let mut times = Vec::new();
    while let Some(packet) = reader.next_packet()? {
        assert!(packet.original_len >= packet.payload.len());
        times.push(packet.time.as_millis());
    }
    Ok((times, reader.warning()))
}

#[test]
fn pcap_has_two_byte_orders_and_two_resolutions() {
    for build in [LITTLE, BIG] {
        for (magic, nanoseconds) in [(0xA1B2_C3D4, 5000), (0xA1B2_3C4D, 5)] {
            let file = build.pcap(magic, 1, &frame());
            let expected = Packet {
                time: Duration::new(7, nanoseconds),
                source: SOURCE,
                destination: Some(Mac([2, 0, 0, 0, 0, 2])),
                ether_type: Some(0x0800),
                payload: PAYLOAD,
                original_len: 106,
                ..Packet::default()
            };
            assert_eq!(Reader::new(&file[..]).unwrap().next_packet().unwrap(), Some(expected));
        }
    }
}

#[test]
fn every_link_type_gives_the_same_payload() {
    let tagged = [&MACS[..], &[0x88, 0xA8, 0x20, 5, 0x81, 0, 0, 6, 8, 0]].concat();
    let cooked = [0, 4, 0, 1, 0, 6, 2, 0, 0, 0, 0, 1, 0, 0, 8, 0];
    let cooked2 = [8, 0, 0, 0, 0, 0, 0, 3, 0, 1, 0, 6, 2, 0, 0, 0, 0, 1, 0, 0];
    for (link, header, details) in [
        (1, &tagged[..], (SOURCE, Some(5), None)),
        (113, &cooked, (SOURCE, None, Some(Direction::Out))),
        (276, &cooked2, (SOURCE, None, Some(Direction::In))),
        (101, &[], (None, None, None)),
        (228, &[], (None, None, None)),
        (0, &[2, 0, 0, 0], (None, None, None)),
        (108, &[0, 0, 0, 2], (None, None, None)),
    ] {
        let file = LITTLE.pcap(0xA1B2_C3D4, link, &[header, PAYLOAD].concat());
        let mut reader = Reader::new(&file[..]).unwrap();
        let packet = reader.next_packet().unwrap().unwrap();
        let content = (packet.ether_type, packet.payload, packet.original_len);
        assert_eq!(content, (Some(0x0800), PAYLOAD, 106), "link type {link}");
        assert_eq!((packet.source, packet.vlan, packet.direction), details, "link type {link}");
    }
}

#[test]
fn each_pcapng_interface_has_its_own_clock() {
    assert_eq!(times(&pcapng()[..]).unwrap(), (vec![1500, 100_250, 2000, 2000, 1], None));
    let file = pcapng();
    let mut reader = Reader::new(&file[..]).unwrap();
    while let Some(packet) = reader.next_packet().unwrap() {
        assert_eq!(packet.payload, PAYLOAD);
    }
}

#[test]
fn an_unsupported_interface_is_an_error_only_without_a_supported_one() {
    let start = [LITTLE.section(), LITTLE.interface(10, 6, 0)].concat();
    let alone = [start.clone(), LITTLE.packet(0, 0)].concat();
    assert!(matches!(times(&alone[..]), Err(Error::LinkType(10))));
    let mixed = [start, LITTLE.interface(1, 6, 0), LITTLE.packet(0, 0)].concat();
    assert_eq!(Reader::new(&mixed[..]).unwrap().next_packet().unwrap().unwrap().ether_type, None);
}

#[test]
fn gzip_may_have_several_members_and_progress_counts_its_bytes() {
    let file = [gzip(&pcapng()), gzip(&pcapng())].concat();
    let mut reader = Reader::new(&file[..]).unwrap();
    let packets = std::iter::from_fn(|| reader.next_packet().unwrap().map(drop)).count();
    assert_eq!((packets, reader.bytes_consumed()), (10, file.len() as u64));
}

#[test]
fn a_source_may_pause_anywhere() {
    for file in [pcap(), pcapng(), gzip(&pcapng())] {
        let whole = times(&file[..]).unwrap();
        for at in 0..file.len() {
            assert_eq!(times(file[..at].chain(&file[at..])).unwrap(), whole);
        }
    }
}

#[test]
fn a_last_record_cut_short_is_a_warning() {
    for (file, packets) in [(pcap(), 0), (pcapng(), 4), (gzip(&pcapng()), 5)] {
        let (times, warning) = times(&file[..file.len() - 3]).unwrap();
        assert_eq!(times.len(), packets);
        assert_eq!(warning, Some(format!("the capture is cut short after packet {packets}")));
    }
}

#[test]
fn bad_files_are_told_apart() {
    let absurd = [pcap(), LITTLE.words(&[0, 0, u32::MAX, 0])].concat();
    let undeclared = [LITTLE.section(), LITTLE.packet(0, 0)].concat();
    for (file, complaint) in [
        (vec![], "it is empty"),
        (gzip(b""), "it is empty"),
        (b"hi".to_vec(), "it is not a capture"),
        (b"\n\r\r\nsome other text".to_vec(), "it is not a capture"),
        (pcap()[..10].to_vec(), "it ends inside its header"),
        (pcapng()[..20].to_vec(), "it ends inside its header"),
        (LITTLE.pcap(0xA1B2_C3D4, 10, b""), "FDDI (link type 10) is not supported"),
        (absurd, "after packet 1: a packet claims to have 4294967295 bytes"),
        ([pcapng(), BIG.words(&[6, 0, 0])].concat(), "after packet 5: a block claims to have 0"),
        (undeclared, "interface is not declared"),
    ] {
        let error = times(&file[..]).unwrap_err().to_string();
        assert!(error.contains(complaint), "{error}");
    }
    assert!(matches!(open(&std::env::temp_dir()), Err(Error::Directory)));
}

#[test]
fn damage_never_panics() {
    let mut random = fastrand::Rng::with_seed(1);
    let files = [pcap(), pcapng(), gzip(&pcapng())];
    let refused = (0..6000).filter(|round| {
        let mut file = files[round % files.len()].clone();
        for _ in 0..random.usize(1..4) {
            let at = random.usize(..file.len());
            file[at] = [0, 0xFF, random.u8(..)][random.usize(..3)];
        }
        times(&file[..]).is_err()
    });
    assert!((1..6000).contains(&refused.count()));
}

#[test]
fn written_pcap_reads_back_even_with_frames_longer_than_the_window() {
    let (mut file, time) = (Vec::new(), Duration::new(1_700_000_000, 123_456_789));
    let frames = [60, 200_000, 61].map(|len| [frame(), vec![7; len]].concat());
    let mut writer = PcapWriter::new(&mut file).unwrap();
    frames.iter().for_each(|frame| writer.write(time, frame, 1000).unwrap());
    let mut reader = Reader::new(&file[..]).unwrap();
    for frame in &frames {
        let expected = Packet { time, ..Packet::ethernet(frame, 1000) };
        assert_eq!(reader.next_packet().unwrap(), Some(expected));
    }
}

#[test]
fn written_pcapng_keeps_interface_and_direction() {
    let (mut file, frame, time) = (Vec::new(), frame(), Duration::new(1_700_000_000, 1));
    let places = [("eth1", Direction::In), ("eth2", Direction::Out), ("eth1", Direction::Out)];
    let mut writer = PcapngWriter::new(&mut file).unwrap();
    for (interface, direction) in places {
        writer.write(interface, direction, time, &frame, 99, "routed").unwrap();
    }
    let mut reader = Reader::new(&file[..]).unwrap();
    for (interface, direction) in places {
        let (interface, direction) = (Some(interface), Some(direction));
        let expected = Packet { time, interface, direction, ..Packet::ethernet(&frame, 99) };
        assert_eq!(reader.next_packet().unwrap(), Some(expected));
    }
}

#[test]
fn writers_keep_the_kind_of_an_io_error() {
    let mut room = [0; 30];
    let error = PcapWriter::new(&mut room[..]).unwrap().write(Duration::ZERO, &frame(), 0);
    assert_eq!(error.unwrap_err().kind(), ErrorKind::WriteZero);
    let error = PcapngWriter::new(&mut room[..8]).err().unwrap();
    assert_eq!(error.kind(), ErrorKind::WriteZero);
}
