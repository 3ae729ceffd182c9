//! SFL against a neighbour that is only literal bytes on a packet socket, in both roles.

use std::time::Duration;

use anyhow::Context;
use lab::MemberPort;

use super::acquainted;
use super::measure::Measure;
use crate::support::frames::hex;
use crate::support::*;

with_and_without_offload!(
    a_loss_query_on_the_gal_alone_counts_the_link,
    an_octet_count_leaves_out_the_label
);

const CONTROL: &str = "8847 0000d101 10007ff8";
const LOSS: &str = "8847 0000d101 1000000a";
const DELAY: &str = "8847 0000d101 1000000c";
/// 198.18.2.0/24, which is host2's link.
const FEC: &str = "0100 0007 02 0001 18 c61202";
/// Where a message starts that has only the GAL and the ACH before it.
const MESSAGE: usize = 22;
/// The DFlags of a loss query.
const PACKETS: u8 = 0x80;
const OCTETS: u8 = 0xC0;
const REQUEST: u8 = 0;
const WITHDRAW: u8 = 2;

#[test]
fn a_query_right_behind_a_burst_counts_all_of_it() -> Result<()> {
    const BURST: u64 = 500;
    let lab = TestLab::new(Topology::chain(1))?;
    lab["core"].start("[[port]]\nname = 'eth1'\nsfl = true")?;
    let peer = Peer::on(&lab, "host1")?;
    // A Request for label 1000 in particular.
    peer.send(&hex(&format!("{CONTROL} 0000 001b 00000040 00003c01 003e8c00 {FEC}")))?;
    let grant = peer.next_message()?;
    assert_eq!(grant[MESSAGE..], hex(&format!("0801 001b 00000040 00003c01 003e8e00 {FEC}")));

    let datagram = "4500 001c 0000 4000 4011 aba9 c6120101 c6120202 0fa0 1388 0008 0000";
    let marked = hex(&format!("8847 003e81ff {datagram}"));
    for round in 1..=20 {
        let sent = round * BURST;
        let query = format!(
            "8847 003e80ff 0000d101 1000000a 0000 0034 81000000 00000040 {round:016x} {sent:016x} {}",
            "00".repeat(24)
        );
        let query = hex(&query);
        (0..BURST).try_for_each(|_| peer.send(&marked))?;
        peer.send(&query)?;
        let response = peer.next_message()?;
        assert_eq!(response[MESSAGE..][..2], [0x08, 0x01]);
        assert_eq!(response[MESSAGE + 36..], hex(&format!("{sent:016x} {sent:016x}")));
    }
    Ok(())
}

fn a_loss_query_on_the_gal_alone_counts_the_link(base: &str) -> Result<()> {
    let lab = acquainted(Topology::chain(1))?;
    lab["core"].start(&format!("{base}[[port]]\nname = 'eth1'\nsfl = true"))?;
    let peer = Peer::on(&lab, "host1")?;
    for round in 1..=20 {
        (0..5).try_for_each(|_| peer.send(&[hex("0800"), datagram_of_100_bytes()].concat()))?;
        assert_eq!(peer.ask_count(LOSS, PACKETS)?, 5 * round);
        assert_eq!(peer.ask_count(LOSS, OCTETS)?, 500 * round);
    }
    Ok(())
}

fn an_octet_count_leaves_out_the_label(base: &str) -> Result<()> {
    let lab = acquainted(Topology::chain(1))?;
    lab["core"].start(&format!("{base}[[port]]\nname = 'eth1'\nsfl = true"))?;
    let peer = Peer::on(&lab, "host1")?;
    peer.send(&hex(&format!("{CONTROL} 0000 001b 00000040 00003c01 003e8c00 {FEC}")))?;
    peer.next_message()?;
    (0..5)
        .try_for_each(|_| peer.send(&[hex("8847 003e81ff"), datagram_of_100_bytes()].concat()))?;
    assert_eq!(peer.ask_count("8847 003e80ff 0000d101 1000000a", OCTETS)?, 500);
    Ok(())
}

#[test]
fn a_delay_query_on_the_gal_alone_is_answered() -> Result<()> {
    let lab = TestLab::new(Topology::chain(1))?;
    lab["core"].start("[[port]]\nname = 'eth1'\nsfl = true")?;
    let peer = Peer::on(&lab, "host1")?;
    let (sent, zero) = ("0000000700000009", "0000000000000000");
    peer.send(&hex(&format!("{DELAY} 0400 002c 30000000 00000040 {sent} {zero} {zero} {zero}")))?;
    let response = peer.next_message()?;
    assert_eq!(response[12..MESSAGE + 12], hex(&format!("{DELAY} 0c01 002c 33300000 00000040")));
    let [replied, second, third, received] = response[MESSAGE + 12..].as_chunks::<8>().0 else {
        panic!("not four timestamps: {response:02x?}");
    };
    assert_eq!([*second, *third].concat(), hex(&format!("{zero} {sent}")));
    assert!(second < received && received <= replied, "{response:02x?}");
    Ok(())
}

#[test]
fn measure_believes_a_responder_that_speaks_nothing_else() -> Result<()> {
    let lab = TestLab::new(Topology::chain(1))?;
    let core = &lab["core"];
    core.start("[[port]]\nname = 'eth2'\nsfl = true")?;
    let mut stream = UdpStream::open(&lab["host1"], &lab["host2"])?;
    stream.send(1)?;
    let peer = Peer::on(&lab, "host2")?;
    let sender = lab["host1"].namespace().enter(|| std::net::UdpSocket::bind("0.0.0.0:0"))?;
    let measure = Measure::start(core, &lab["host2"], "--interval 1 --count 1 --delay")?;

    // Its counters start at 7000, and it misses the first marked frame.
    let (mut marked, mut withdrawn) = (0u64, false);
    wait_until("the Withdraw", || {
        sender.send_to(b"measured", stream.ends().1)?;
        for frame in peer.wire.drain()?.iter().filter(|frame| frames::ether_type(frame) == 0x8847) {
            let (is_gal, is_last) = (frame[14..16] == [0, 0], frame[16] & 1 == 1);
            if frame[12..MESSAGE] == hex(DELAY) {
                // To the querier, a wait that the timestamps do not show is the link's delay.
                std::thread::sleep(Duration::from_millis(30));
                peer.send(&delay_response(&frame[MESSAGE..]))?;
            } else if is_gal {
                withdrawn |= frame[MESSAGE + 1] == WITHDRAW;
                peer.send(&control_response(&frame[MESSAGE..]))?;
            } else if is_last {
                assert_eq!(frame[14..19], hex("003e81ff 45"));
                marked += 1;
            } else {
                peer.send(&loss_response(&frame[MESSAGE + 4..], 7000 + marked.saturating_sub(1)))?;
            }
        }
        Ok(withdrawn)
    })?;
    let report = measure.report(0)?;
    assert_eq!((report.total.sent, report.total.lost), (marked, 1));
    assert!(report.delay.context("no delay")?.min_ms >= 30.0, "{report:?}");
    Ok(())
}

/// Agrees to anything, and grants labels 1000 and 1001.
fn control_response(query: &[u8]) -> Vec<u8> {
    let mut response = query.to_vec();
    response[..2].copy_from_slice(&[0x08, query[1] + 1]);
    if query[1] == REQUEST {
        response[12..20].copy_from_slice(&hex("003e8600 003e9600"));
    }
    [hex(CONTROL), response].concat()
}

fn loss_response(query: &[u8], received: u64) -> Vec<u8> {
    let mut response = query.to_vec();
    response[..2].copy_from_slice(&[0x08, 0x01]);
    response.copy_within(20..28, 36);
    response[44..52].copy_from_slice(&received.to_be_bytes());
    [hex(LOSS), response].concat()
}

/// Its clock stands still at zero.
fn delay_response(query: &[u8]) -> Vec<u8> {
    let mut response = query.to_vec();
    response[..6].copy_from_slice(&hex("0c01 002c 3330"));
    response[12..36].rotate_right(16);
    [hex(DELAY), response].concat()
}

/// UDP from host1 to host2.
fn datagram_of_100_bytes() -> Vec<u8> {
    [hex("4500 0064 0000 4000 4011 ab61 c6120101 c6120202 0fa0 1388 0050 0000"), vec![0; 72]]
        .concat()
}

/// A host's packet socket toward the core.
struct Peer<'a> {
    wire: Wire,
    own: &'a MemberPort,
    core: &'a MemberPort,
}

impl<'a> Peer<'a> {
    fn on(lab: &'a TestLab, host: &str) -> Result<Self> {
        let (own, core) = (lab[host].port_to("core"), lab["core"].port_to(host));
        Ok(Self { wire: lab.wire(host, "core")?, own, core })
    }

    /// `bytes` start with the EtherType.
    fn send(&self, bytes: &[u8]) -> Result<()> {
        self.wire.send(&frames::between(self.own, self.core, &[bytes]))
    }

    /// Sends a loss query under this label stack, and returns the node's count of what it received.
    fn ask_count(&self, stack: &str, flags: u8) -> Result<u64> {
        let fields = "00".repeat(40);
        self.send(&hex(&format!("{stack} 0000 0034 {flags:02x}000000 00000040 {fields}")))?;
        let response = self.next_message()?;
        assert_eq!(response[MESSAGE..][..2], [0x08, 0x01]);
        Ok(u64::from_be_bytes(response[MESSAGE + 44..].try_into()?))
    }

    fn next_message(&self) -> Result<Vec<u8>> {
        self.wire.expect("an SFL message", |frame| frames::ether_type(frame) == 0x8847)
    }
}
