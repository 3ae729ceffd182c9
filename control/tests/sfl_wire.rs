//! The SFL wire formats against literal bytes, and against tshark.

use std::io::Write;
use std::process::{Command, Stdio};

use control::sfl::fec::Fec;
use control::sfl::message::{Code, Entry, Message};
use control::sfl::tlv::{SflTlv, Tlv};
use control::sfl::{ParseError, ach, delay, loss};
use ipnet::Ipv4Net;
use shim_atm::Mac;

const GRANT: &str = "08010024 00000143 00001e02 12345600 00010900
                     0100 0007 02 0001 18 0a0102  00 03 aabbcc";
const LOSS_QUERY: &str = "020000000002 020000000001 8847 123450ff 0000d101 1000000a
    00000047 81000000 00000140 0000000000000007
    00000000000003e8 0000000000000000 0000000000000000 0000000000000000
    04 11 03 01 12345000 0100 0007 02 0001 18 0a0102";

fn hex(text: &str) -> Vec<u8> {
    let digits: Vec<_> = text.chars().filter_map(|digit| digit.to_digit(16)).collect();
    digits.chunks(2).map(|pair| (pair[0] << 4 | pair[1]) as u8).collect()
}

fn fec(prefix: &str) -> Fec {
    prefix.parse::<Ipv4Net>().unwrap().into()
}

fn loss_query() -> loss::Message {
    loss::Message {
        code: loss::Code::IN_BAND,
        traffic_class: false,
        extended: true,
        octets: false,
        timestamp_format: loss::SEQUENCE_NUMBER,
        session: 5,
        ds: 0,
        timestamp: 7,
        counters: [1000, 0, 0, 0],
        tlvs: vec![Tlv::Sfl(SflTlv { batch: 3, index: 1, sfl: 0x12345, fec: fec("10.1.2.0/24") })],
    }
}

fn loss_frame(sfl: Option<u32>, payload: &[u8]) -> ach::Frame<'_> {
    let (destination, source) = (Mac([2, 0, 0, 0, 0, 2]), Mac([2, 0, 0, 0, 0, 1]));
    ach::Frame { destination, source, sfl, channel_type: loss::CHANNEL_TYPE, payload }
}

#[test]
fn a_control_message_has_these_bytes() {
    let message = Message {
        code: Code::Grant,
        session: 5,
        batch: 3,
        lifetime: 30,
        entries: vec![
            Entry { sfl: 0x12345, request: true, allocated: true, ..Entry::default() },
            Entry { sfl: 16, valid: true, withdraw: true, ..Entry::default() },
        ],
        fec: fec("10.1.2.0/24"),
        tlvs: vec![Tlv::Padding(hex("aabbcc"))],
    };
    assert_eq!(message.emit(), hex(GRANT));
    assert_eq!(Message::parse(&hex(GRANT)), Ok(message));
}

#[test]
fn the_control_codes_have_these_numbers() {
    for (code, start) in [
        (Code::Request, [0, 0]),
        (Code::Refresh, [0, 1]),
        (Code::Withdraw, [0, 2]),
        (Code::Grant, [8, 1]),
        (Code::RefreshAck, [8, 2]),
        (Code::WithdrawAck, [8, 3]),
        (Code::UnspecifiedError, [8, 0x10]),
        (Code::Unable, [8, 0x11]),
    ] {
        let bytes = [&start, &hex(GRANT)[2..]].concat();
        let message = Message::parse(&bytes).unwrap();
        assert_eq!((message.code, message.emit()), (code, bytes));
    }
}

#[test]
fn reserved_bits_and_ethernet_padding_are_ignored() {
    let mut bytes = hex(GRANT);
    bytes[0] |= 0x07;
    bytes[15] |= 0xFF;
    bytes.extend([0xEE; 9]);
    assert_eq!(Message::parse(&bytes).unwrap().emit(), hex(GRANT));
}

#[test]
fn a_message_cut_short_does_not_parse() {
    let (control, loss) = (hex(GRANT), loss_query().emit());
    for len in 0..control.len() {
        assert_eq!(Message::parse(&control[..len]), Err(ParseError::Truncated));
    }
    for len in 0..loss.len() {
        assert_eq!(loss::Message::parse(&loss[..len]), Err(ParseError::Truncated));
    }
}

#[test]
fn a_fec_is_read_as_a_tlv_or_as_a_bare_element() {
    let read = |text: &str| Fec::parse(&mut hex(text).as_slice()).unwrap().prefix();
    for (prefix, bytes) in [
        ("0.0.0.0/0", "0100 0004 02 0001 00"),
        ("10.128.0.0/9", "0100 0006 02 0001 09 0a80"),
        ("10.1.2.3/32", "0100 0008 02 0001 20 0a010203"),
    ] {
        assert_eq!(fec(prefix).as_bytes(), hex(bytes));
        assert_eq!(read(bytes), prefix.parse().ok());
        assert_eq!(read(&bytes[10..]), prefix.parse().ok());
    }
    for other in ["0100 0001 01", "02 0002 08 20", "02 0001 21 0a01020304"] {
        assert_eq!(read(other), None);
    }
}

#[test]
fn the_other_tlvs_have_these_bytes() {
    let bytes =
        hex("01 06 0001 0a000001  02 04 000003e8  81 06 0001 0a000002  82 06 0001 0a000003");
    let tlvs = vec![
        Tlv::ReturnAddress([10, 0, 0, 1].into()),
        Tlv::QueryInterval(1000),
        Tlv::DestinationAddress([10, 0, 0, 2].into()),
        Tlv::SourceAddress([10, 0, 0, 3].into()),
    ];
    let mut emitted = Vec::new();
    tlvs.iter().for_each(|tlv| tlv.emit(&mut emitted));
    assert_eq!(emitted, bytes);
    assert_eq!(Tlv::parse_all(&bytes), Ok(tlvs));
}

#[test]
fn a_loss_query_has_these_bytes() {
    let (bytes, payload) = (hex(LOSS_QUERY), loss_query().emit());
    assert_eq!(loss_frame(Some(0x12345), &payload).emit(), bytes);
    assert_eq!(ach::Frame::parse(&bytes), Some(loss_frame(Some(0x12345), &payload)));
    assert_eq!(loss::Message::parse(&payload), Ok(loss_query()));
}

#[test]
fn a_delay_response_has_these_bytes() {
    let bytes = hex("0c01002c 23100000 0000016e
        0000000900000001 0000000000000000 0000000700000002 0000000800000003");
    let message = delay::Message {
        code: loss::Code::SUCCESS,
        querier_format: 2,
        responder_format: 3,
        preferred_format: 1,
        session: 5,
        ds: 46,
        timestamps: [9 << 32 | 1, 0, 7 << 32 | 2, 8 << 32 | 3],
        tlvs: Vec::new(),
    };
    assert_eq!(message.emit(), bytes);
    assert_eq!(delay::Message::parse(&bytes), Ok(message));
}

#[test]
fn the_gal_is_last_in_the_stack_and_an_ach_follows() {
    let parses = |stack: &str| {
        ach::Frame::parse(&hex(&format!("020000000002 020000000001 8847 {stack}"))).is_some()
    };
    assert!(parses("0000d101 10ff7ff8"));
    for stack in [
        "0000d001 0000d101 10007ff8",
        "0000d001 10007ff8",
        "12345101 10007ff8",
        "0000d101 11007ff8",
        "0000d101 45000014",
    ] {
        assert!(!parses(stack), "{stack}");
    }
}

#[test]
fn tshark_decodes_the_loss_messages() {
    let response =
        loss::Message { code: loss::Code::SUCCESS, counters: [0, 0, 1000, 993], ..loss_query() };
    let mut capture = hex("a1b2c3d4 0002 0004 00000000 00000000 0000ffff 00000001");
    for (sfl, message) in [(Some(0x12345), loss_query()), (None, response)] {
        let frame = loss_frame(sfl, &message.emit()).emit();
        let len = (frame.len() as u32).to_be_bytes();
        capture.extend([&[0; 8][..], &len, &len, &frame].concat());
    }
    let fields = "mpls.label mpls_pm.ctrl.code mpls_pm.counter1 mpls_pm.counter3 mpls_pm.counter4 \
                  _ws.expert";
    let mut tshark = Command::new("tshark")
        .args(["-n", "-r", "-", "-T", "fields"])
        .args(fields.split(' ').flat_map(|field| ["-e", field]))
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .spawn()
        .expect("this test needs tshark; install it");
    tshark.stdin.take().unwrap().write_all(&capture).unwrap();
    let decoded = String::from_utf8(tshark.wait_with_output().unwrap().stdout).unwrap();
    assert_eq!(decoded, "74565,13\t0x00\t1000\t0\t0\t\n13\t0x01\t0\t1000\t993\t\n");
}
