//! The same commands and frames go to the engine and to the real XDP program.

use std::collections::BTreeMap;
use std::net::Ipv4Addr;

use dataplane::{Counter, PortId};
use shim_atm::{checksum, ethernet, ipv4};

use super::script;
use super::testbed::{Exit, Forwarder, Observed, Round, play, port_mac};
use crate::support::frames::hex;
use crate::support::*;

const ROUNDS: usize = 600;
/// The counters that these rounds need not move. Any other, and so any new one, must.
const NOT_REACHED: &[Counter] = &[
    // These have tests of their own.
    Counter::ChecksumsCompleted,
    Counter::DropLabelExpired,
    Counter::ToKernelNoRedirect,
    Counter::ToKernelPartial,
    Counter::ToKernelRouteChanging,
    // Both programs leave such a frame to Linux, and nothing counts the second any more.
    Counter::DropOtherMac,
    Counter::DropUnknownSfl,
    // These need a full queue or table, or a driver's fault.
    Counter::CandidatesEvicted,
    Counter::DropKernelBusy,
    Counter::DropNoFrame,
    Counter::DropNoHeadroom,
    Counter::DropOverload,
    Counter::DropTxAbandoned,
    Counter::DropTxFull,
    Counter::DropTxRefused,
    Counter::ReportsLost,
    Counter::RxStalls,
    Counter::ToKernelSplit,
    Counter::TxStalls,
];

/// `CUTTHRU_SEEDS=100` tries more.
#[test]
fn xdp_and_the_engine_agree_on_every_byte_and_counter() -> Result<()> {
    let seeds = std::env::var("CUTTHRU_SEEDS").map_or(Ok(4), |text| text.parse())?;
    let mut totals = BTreeMap::<&str, u64>::new();
    for seed in 0..seeds {
        println!("seed {seed}");
        let xdp = if seed / 2 % 2 == 0 { Forwarder::XdpForVeth } else { Forwarder::XdpForNic };
        let observed = compare(&script::rounds(seed, ROUNDS), xdp)?;
        for (name, count) in observed.iter().flat_map(|round| &round.counters) {
            *totals.entry(name).or_default() += count;
        }
    }
    println!("{totals:#?}");
    let is_missed = |c: &&Counter| !totals.contains_key(c.name()) && !NOT_REACHED.contains(c);
    let missed = Vec::from_iter(Counter::ALL.iter().filter(is_missed));
    assert!(missed.is_empty(), "no frame took these ways: {missed:?}");
    assert!(["routed", "pushed", "swapped", "popped"].iter().all(|name| totals[name] > 1000));
    Ok(())
}

#[test]
fn both_complete_partial_checksums_and_no_others() -> Result<()> {
    let vxlan = hex("1234 12b5 0000 0000 08000000 00000100 020000000001 020000000002 0800");
    let geneve =
        hex("1234 17c1 0000 0000 01006558 00000100 01020300 020000000001 020000000002 0800");
    let in_udp = |header: &str| (ipv4::UDP, hex(&format!("1234 15b3 0000 0000 {header}")));
    let tunnels = [
        (ipv4::UDP, vxlan.clone()),
        (ipv4::UDP, geneve),
        (47, hex("2000 0800 00000007")),
        (4, vec![]),
        // IP in UDP, GUE, VXLAN-GBP, VXLAN-GPE, Geneve without Ethernet, and a VLAN on VXLAN.
        in_udp(""),
        in_udp("0004 0000"),
        in_udp("88480007 00000100 020000000001 020000000002 0800"),
        in_udp("0c000001 00000100"),
        in_udp("00000800 00000100"),
        in_udp("08000000 00000100 020000000001 020000000002 8100 0005 0800"),
    ];
    // XDP sums TCP in blocks of 32 bytes, so every remainder is tried, up to the MTU.
    let mut pairs = Vec::from_iter(
        (20..90)
            .chain(1440..=1480)
            .map(|len| segments(ipv4::TCP, len).map(|bytes| datagram(ipv4::TCP, &bytes))),
    );
    for (protocol, len) in
        [ipv4::TCP, ipv4::UDP].map(|p| [20, 21, 511, 1027, 1400].map(|len| (p, len))).concat()
    {
        let [partial, complete] = segments(protocol, len).map(|bytes| datagram(protocol, &bytes));
        for (outer, header) in &tunnels {
            pairs.push(
                [&partial, &complete].map(|inner| datagram(*outer, &[&header[..], inner].concat())),
            );
        }
        let nested =
            |inner: &Vec<u8>| datagram(4, &datagram(ipv4::UDP, &[&vxlan[..], inner].concat()));
        pairs.extend((len < 1400).then(|| [&partial, &complete].map(nested)));
        let mut wrong = complete.clone();
        *wrong.last_mut().expect("it has data") ^= 1;
        pairs.extend([
            [partial, complete.clone()],
            [complete.clone(), complete],
            [wrong.clone(), wrong],
        ]);
    }
    // GRE's own checksum is partial if no inner one is, and otherwise complete even where it is zero.
    let gre = |checksum: u16, inner: &[u8]| {
        [&hex("8000 0800")[..], &checksum.to_be_bytes(), &[0, 0], inner].concat()
    };
    let (echo, [partial, complete]) = (datagram(ipv4::ICMP, &[7; 33]), segments(ipv4::UDP, 99));
    let own = !checksum::sum(&gre(0, &echo));
    pairs.extend(
        [
            [gre(0, &echo), gre(own, &echo)],
            [gre(own, &echo), gre(own, &echo)],
            [partial, complete].map(|segment| gre(0, &datagram(ipv4::UDP, &segment))),
        ]
        .map(|pair| pair.map(|packet| datagram(47, &packet))),
    );
    let link = ethernet::header(port_mac(PortId(0)), script::station(0), ethernet::IPV4);
    let round = |[sent, _]: &[Vec<u8>; 2]| Round {
        frames: vec![[&link[..], sent].concat()],
        ..Round::default()
    };
    let set_up = Round { commands: script::set_up(), ..Round::default() };
    let rounds: Vec<_> = [set_up].into_iter().chain(pairs.iter().map(round)).collect();
    for ([_, expected], observed) in
        pairs.iter().zip(&compare(&rounds, Forwarder::XdpForVeth)?[1..])
    {
        let [(Exit::Port(2), frame)] = &observed.frames[..] else { panic!("{observed:?}") };
        assert_eq!(frame[ethernet::HEADER_LEN + ipv4::HEADER_LEN..], expected[ipv4::HEADER_LEN..]);
    }
    Ok(())
}

/// Returns what XDP did, once that has proved equal to what the engine did.
fn compare(rounds: &[Round], xdp: Forwarder) -> Result<Vec<Observed>> {
    let (by_engine, by_xdp) = (play(rounds, Forwarder::Engine)?, play(rounds, xdp)?);
    for (number, ((round, engine), xdp)) in rounds.iter().zip(by_engine).zip(&by_xdp).enumerate() {
        let explain = |number: usize| {
            let round = &rounds[number];
            let lines = round.frames.iter().map(|frame| format!("sent {}\n", headers(frame)));
            format!("in round {number}, on {:?}\n{}", round.port, lines.collect::<String>())
        };
        let mut counters = xdp.counters.clone();
        counters.remove("offloaded");
        assert_eq!(
            (only_in(&engine, xdp), engine.counters.clone()),
            (only_in(xdp, &engine), counters),
            "{}",
            explain(number)
        );
        assert_eq!(engine.frames.len(), xdp.frames.len(), "{}", explain(number));
        assert_eq!(engine.traffic, xdp.traffic, "{}", explain(number));
        assert_eq!(engine.reports, xdp.reports, "{}", explain(number));
        // A round's commands start with its reads.
        assert_eq!(engine.readings.len(), xdp.readings.len());
        for ((read, engine), xdp) in round.commands.iter().zip(&engine.readings).zip(&xdp.readings)
        {
            assert_eq!(engine, xdp, "{read:?}, after {}", explain(number - 1));
        }
    }
    Ok(by_xdp)
}

fn only_in(one: &Observed, other: &Observed) -> Vec<String> {
    let frames = one.frames.iter().filter(|frame| !other.frames.contains(frame));
    frames.map(|(exit, frame)| format!("{exit:?} {}", headers(frame))).collect()
}

/// A frame's start and length, and a sum that stands for the rest.
fn headers(frame: &[u8]) -> String {
    let start: String = frame.iter().take(56).map(|byte| format!("{byte:02x}")).collect();
    format!("{start} ({} bytes, sum {:04x})", frame.len(), checksum::sum(frame))
}

const SOURCE: Ipv4Addr = Ipv4Addr::new(10, 4, 0, 1);
const DESTINATION: Ipv4Addr = Ipv4Addr::new(10, 2, 0, 1);

fn datagram(protocol: u8, payload: &[u8]) -> Vec<u8> {
    let len = (ipv4::HEADER_LEN + payload.len()) as u16;
    [&ipv4::header(SOURCE, DESTINATION, protocol, 64, len), payload].concat()
}

/// A TCP or UDP segment as Linux gives it to a veth, and as a NIC would send it.
fn segments(protocol: u8, len: usize) -> [Vec<u8>; 2] {
    let field = if protocol == ipv4::TCP { 16..18 } else { 6..8 };
    let mut partial = vec![0x70; len];
    fastrand::Rng::with_seed(len as u64).fill(&mut partial[20..]);
    let pseudo = checksum::pseudo_header(SOURCE, DESTINATION, protocol, len as u16);
    partial[field.clone()].copy_from_slice(&pseudo.to_be_bytes());
    let mut complete = partial.clone();
    complete[field].copy_from_slice(&(!checksum::sum(&partial)).to_be_bytes());
    [partial, complete]
}
