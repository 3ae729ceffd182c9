//! SFL against a neighbour that is only literal bytes on a packet socket, in both roles.

use lab::MemberPort;

use super::measure::Measure;
use crate::support::frames::hex;
use crate::support::*;

const CONTROL: &str = "8847 0000d101 10007ff8";
const LOSS: &str = "8847 0000d101 1000000a";
/// 198.18.2.0/24, which is host2's link.
const FEC: &str = "0100 0007 02 0001 18 c61202";
/// Where a message starts that has only the GAL and the ACH before it.
const MESSAGE: usize = 22;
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

#[test]
fn measure_believes_a_responder_that_speaks_nothing_else() -> Result<()> {
    let lab = TestLab::new(Topology::chain(1))?;
    let core = &lab["core"];
    core.start("[[port]]\nname = 'eth2'\nsfl = true")?;
    let mut stream = UdpStream::open(&lab["host1"], &lab["host2"])?;
    stream.send(1)?;
    let peer = Peer::on(&lab, "host2")?;
    let sender = lab["host1"].namespace().enter(|| std::net::UdpSocket::bind("0.0.0.0:0"))?;
    let measure = Measure::start(core, &lab["host2"], "--interval 1 --count 1")?;

    // Its counters start at 7000, and it misses the first marked frame.
    let (mut marked, mut withdrawn) = (0u64, false);
    wait_until("the Withdraw", || {
        sender.send_to(b"measured", stream.ends().1)?;
        for frame in peer.wire.drain()?.iter().filter(|frame| frames::ether_type(frame) == 0x8847) {
            let (is_gal, is_last) = (frame[14..16] == [0, 0], frame[16] & 1 == 1);
            if is_gal {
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
    let total = measure.report(0)?.total;
    assert_eq!((total.sent, total.lost), (marked, 1));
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

    fn next_message(&self) -> Result<Vec<u8>> {
        self.wire.expect("an SFL message", |frame| frames::ether_type(frame) == 0x8847)
    }
}
