//! What is sent, and what Linux makes of it.

use std::net::Ipv4Addr;

use shim_atm::{Mac, ipv4};

use super::probe::{DONT_FRAGMENT, MORE_FRAGMENTS, Probe, seal};
use crate::support::frames::hex;

pub(super) const BOB: Ipv4Addr = Ipv4Addr::new(198, 18, 4, 2);
const ALICE: Ipv4Addr = Ipv4Addr::new(198, 18, 1, 1);
const CAROL: Ipv4Addr = Ipv4Addr::new(198, 18, 3, 3);
/// Where the IP header starts in a frame.
const IP: usize = 14;

/// The core's routes that make [`beyond`] interesting. Without them, all of it is behind bob.
pub(super) const CORE_ROUTES: [&str; 15] = [
    "throw 198.19.1.0/24",
    "blackhole 198.19.2.0/24",
    "unreachable 198.19.3.0/24",
    "prohibit 198.19.4.0/24",
    "198.19.5.0/24 via 198.18.3.2 metric 20",
    "198.19.5.0/24 via 198.18.5.2 metric 10",
    "198.19.5.0/24 via 198.18.3.3 metric 30",
    "198.19.6.0/24 via 198.18.3.2 mtu 1000",
    "198.19.7.0/24 nhid 1",
    "198.19.8.0/24 nhid 2",
    "198.19.9.0/24 via 198.18.6.2",
    "198.19.10.0/24 via 198.18.5.99",
    "198.19.11.0/24 via 198.18.3.3",
    "198.19.12.0/24 tos 0x10 via 198.18.5.2",
    "198.19.13.0/24 nhid 3",
];

pub(super) struct Case {
    pub(super) name: &'static str,
    /// The hosts that get a frame, in alphabetical order, with the type and code if it is ICMP.
    pub(super) outcome: &'static str,
    /// The sender, and the router that it sends to.
    pub(super) link: [&'static str; 2],
    pub(super) probe: Probe,
    /// Applied to the finished frame.
    pub(super) edit: fn(&mut Vec<u8>),
    /// Sound datagrams of the same flow get through the core, and so can earn it a label.
    pub(super) is_labelled: bool,
}

impl Case {
    fn new(name: &'static str, outcome: &'static str, shape: impl FnOnce(&mut Probe)) -> Self {
        let mut probe = Probe::udp(UNASSIGNED, beyond(0));
        shape(&mut probe);
        Self { name, outcome, link: ["alice", "edge1"], probe, edit: |_| {}, is_labelled: true }
    }

    fn edited(name: &'static str, outcome: &'static str, edit: fn(&mut Vec<u8>)) -> Self {
        Self { edit, ..Self::new(name, outcome, |_| {}) }
    }

    fn to(name: &'static str, outcome: &'static str, address: impl Into<Ipv4Addr>) -> Self {
        Self::new(name, outcome, |probe| probe.destination = address.into())
    }

    fn from(name: &'static str, outcome: &'static str, address: impl Into<Ipv4Addr>) -> Self {
        Self::new(name, outcome, |probe| probe.source = address.into())
    }

    fn never_labelled(self) -> Self {
        Self { is_labelled: false, ..self }
    }

    fn sent_by_carol(self, router: &'static str) -> Self {
        Self { link: ["carol", router], ..self.never_labelled() }
    }
}

const UNASSIGNED: Ipv4Addr = Ipv4Addr::new(198, 19, 128, 0);

pub(super) const fn beyond(network: u8) -> Ipv4Addr {
    Ipv4Addr::new(198, 19, network, 1)
}

pub(super) fn all() -> Vec<Case> {
    let groups = [ordinary(), expiring(), sizes(), damaged(), addresses(), routes(), strangers()];
    let mut cases: Vec<_> = groups.into_iter().flatten().collect();
    // A stray frame shows up in the case that follows, so the last must have none.
    cases.push(Case::new("the last", "bob", |_| {}));
    // A source of its own makes each case a flow, and spares it Linux's limit on errors per source.
    for (case, host) in cases.iter_mut().zip(1..) {
        if case.probe.source == UNASSIGNED {
            case.probe.source = Ipv4Addr::new(198, 19, 128, host);
        }
    }
    cases
}

fn ordinary() -> Vec<Case> {
    const RECORD_ROUTE: [u8; 20] = [7, 19, 4, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0];
    vec![
        Case::new("UDP", "bob", |_| {}),
        Case::new("TCP", "bob", |p| p.protocol = ipv4::TCP),
        Case::new("another protocol", "bob", |p| p.protocol = 253),
        Case::new("DSCP and ECN", "bob", |p| p.tos = 0xBB),
        Case::new("the reserved flag", "bob", |p| p.fragment = 0x8000),
        Case::new("TTL 255", "bob", |p| p.ttl = 255),
        Case::to("a closed port", "alice:3/3 bob", BOB),
        Case::new("harmless options", "bob", |p| p.options = &[1, 1, 1, 0]),
        Case::new("Record Route", "bob", |p| p.options = &RECORD_ROUTE),
        Case::new("a malformed option", "alice:12/0", |p| p.options = &[7, 9, 4, 0]),
        Case::edited("a checksum that becomes zero on the way", "bob", |f| aim_checksum(f, 0xFEFF)),
        Case::edited("a checksum that arrives as zero", "bob", |f| aim_checksum(f, 0xFCFF)),
        Case::edited("a checksum of minus zero", "bob", |frame| {
            aim_checksum(frame, 0);
            frame[IP + 10..IP + 12].fill(0xFF);
        }),
    ]
}

/// The probes of a traceroute.
fn expiring() -> Vec<Case> {
    vec![
        Case::new("TTL 0", "alice:11/0", |p| p.ttl = 0).never_labelled(),
        Case::new("TTL 1", "alice:11/0", |p| p.ttl = 1).never_labelled(),
        Case::new("TTL 2", "alice:11/0", |p| p.ttl = 2).never_labelled(),
        Case::new("TTL 3", "alice:11/0", |p| p.ttl = 3),
        Case::new("TTL 4", "alice:3/3 bob", |p| (p.ttl, p.destination) = (4, BOB)),
    ]
}

/// The MTU falls from 1500 to 1400 at the core, and to 1300 at the last edge.
fn sizes() -> Vec<Case> {
    let sized = |name, outcome, len, fragment| {
        Case::new(name, outcome, |p| (p.len, p.fragment) = (len, fragment))
    };
    let padded = |name, len| Case { edit: |f| f.resize(60, 0xEE), ..sized(name, "bob", len, 0) };
    vec![
        sized("DF, and just fits", "bob", 1300, DONT_FRAGMENT),
        sized("DF, too big for the last link", "alice:3/4", 1301, DONT_FRAGMENT),
        sized("DF, and just fits the core's link", "alice:3/4", 1400, DONT_FRAGMENT),
        sized("DF, too big only without its label", "alice:3/4", 1401, DONT_FRAGMENT),
        sized("fragmented once", "bob bob", 1301, 0),
        sized("fragmented twice", "bob bob bob", 1500, 0),
        sized("a first fragment", "bob", 100, MORE_FRAGMENTS),
        sized("a middle fragment", "bob", 100, MORE_FRAGMENTS | 10),
        sized("a last fragment of one byte", "bob", 21, 20),
        sized("a fragment that is fragmented", "bob bob bob", 1500, MORE_FRAGMENTS | 10),
        sized("a later fragment with DF", "", 1500, DONT_FRAGMENT | 10),
        padded("padding after UDP's header", 28),
        padded("padding after the ports", 24),
        padded("padding after half the ports", 22),
        padded("padding after the IP header", 20),
        Case::edited("a long trailer", "bob", |frame| frame.resize(1514, 0xEE)),
    ]
}

fn damaged() -> Vec<Case> {
    vec![
        Case::edited("a bad header checksum", "", |frame| frame[IP + 10] ^= 1),
        Case::edited("a bad UDP checksum", "bob", |frame| frame[IP + 27] = 1),
        Case::edited("version 5", "", |frame| set(frame, 0, &[0x55])),
        Case::edited("a header length of 16", "", |frame| set(frame, 0, &[0x44])),
        Case::edited("a Total Length of 0", "", |frame| set(frame, 2, &[0, 0])),
        Case::edited("a Total Length of 19", "", |frame| set(frame, 2, &[0, 19])),
        Case::edited("one byte missing", "", |frame| frame.truncate(IP + 99)),
        Case::edited("half a header", "", |frame| frame.truncate(IP + 10)),
    ]
}

fn addresses() -> Vec<Case> {
    let cases = [
        Case::from("from 0.0.0.0", "", [0, 0, 0, 0]),
        Case::from("from loopback", "", [127, 0, 0, 1]),
        Case::from("from a group", "", [224, 0, 0, 9]),
        Case::from("from broadcast", "", [255; 4]),
        Case::from("from the first router's address", "", [198, 18, 2, 1]),
        Case::from("from the core's address", "", [198, 18, 5, 1]),
        Case::to("to 0.0.0.0", "", [0, 0, 0, 0]),
        Case::to("to loopback", "", [127, 0, 0, 1]),
        Case::to("to a group", "", [239, 1, 1, 1]),
        Case::to("to broadcast", "", [255; 4]),
        Case::to("to a distant link's broadcast", "", [198, 18, 4, 255]),
        Case::to("to the core", "alice:3/3", [198, 18, 5, 1]),
    ];
    cases.map(Case::never_labelled).into()
}

fn routes() -> Vec<Case> {
    let routed = |name, outcome, network| Case::to(name, outcome, beyond(network));
    let own_mtu = |name, outcome, len, fragment| {
        Case::new(name, outcome, |p| {
            (p.destination, p.len, p.fragment) = (beyond(6), len, fragment)
        })
    };
    vec![
        routed("no route", "alice:3/0", 200).never_labelled(),
        routed("no route any more", "alice:3/0", 1),
        routed("a blackhole route", "", 2),
        routed("an unreachable route", "alice:3/1", 3),
        routed("a prohibit route", "alice:3/13", 4),
        routed("the lowest metric", "erin", 5),
        own_mtu("within a route's MTU", "bob", 1000, DONT_FRAGMENT),
        own_mtu("DF, above a route's MTU", "alice:3/4", 1001, DONT_FRAGMENT),
        own_mtu("above a route's MTU", "bob bob", 1001, 0),
        routed("a nexthop object", "erin", 7),
        routed("a nexthop group", "erin", 8),
        routed("a blackhole nexthop", "", 13),
        routed("an interface that is not a port", "dave", 9),
        routed("a gateway that answers no ARP", "alice:3/1", 10),
        Case::to("a host that answers no ARP", "alice:3/1", [198, 18, 5, 98]).never_labelled(),
        routed("a gateway on the peer's LAN", "carol", 11),
        Case::to("a host on the peer's LAN", "alice:3/3 carol", CAROL),
        Case::new("a route for its TOS", "erin", |p| (p.destination, p.tos) = (beyond(12), 0x10)),
        routed("a route for another TOS", "bob", 12),
        routed("out by the port that it came in on", "carol", 14),
        Case::from("a source that fails strict rp_filter", "", beyond(127)),
        Case::from("in and out of one port, with a redirect", "bob carol:5/1", CAROL)
            .sent_by_carol("core"),
        Case::to("in and out of one port, without a redirect", "alice", beyond(129))
            .sent_by_carol("edge2"),
        Case::new("from a host on the peer's LAN", "bob", |_| {}).sent_by_carol("edge2"),
        Case::from("from a host's own address", "bob", ALICE),
    ]
}

/// Frames that are not simply IPv4 for the router.
fn strangers() -> Vec<Case> {
    let in_vlan_7 = |frame: &mut Vec<u8>| drop(frame.splice(12..12, hex("8100 0007")));
    vec![
        Case::edited("for another MAC", "", |frame| frame[5] ^= 0x80),
        Case::edited("for the broadcast MAC", "", |f| f[..6].copy_from_slice(&Mac::BROADCAST.0)),
        Case::edited("tagged", "", in_vlan_7),
        Case::edited("tagged, through a bridge", "", in_vlan_7).sent_by_carol("edge2"),
        Case::edited("tagged with a priority", "bob", |f| drop(f.splice(12..12, hex("8100 a000")))),
        Case::edited("an unknown EtherType", "", |frame| frame[13] = 0x01),
        Case::edited("IPv6", "erin", |frame| {
            let packet = "86dd 60000000 0008 11 40 20010db8000000000000000000000001
                20010db8000100000000000000000001 0fa0 1388 0008 1234";
            frame.splice(12.., hex(packet));
        }),
    ]
}

/// Changes part of the IP header, and keeps its checksum right.
fn set(frame: &mut [u8], at: usize, bytes: &[u8]) {
    frame[IP + at..][..bytes.len()].copy_from_slice(bytes);
    seal(&mut frame[IP..][..ipv4::HEADER_LEN]);
}

/// Chooses the Identification that gives the header this checksum.
fn aim_checksum(frame: &mut [u8], wanted: u16) {
    let found = (0..=u16::MAX).any(|id| {
        set(frame, 4, &id.to_be_bytes());
        frame[IP + 10..IP + 12] == wanted.to_be_bytes()
    });
    assert!(found, "no header has the checksum {wanted:#x}");
}
