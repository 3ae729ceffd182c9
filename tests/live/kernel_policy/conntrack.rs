//! Linux's connection tracking stays true while the node forwards a connection's packets.

use std::net::UdpSocket;
use std::time::{Duration, Instant};

use anyhow::Context;
use lab::Member;
use shim_atm::{ethernet, ipv4};

use super::firewall::*;
use crate::overload::load::{DISCARD, Source};
use crate::support::*;

with_and_without_offload!(
    an_entry_lives_while_it_is_used_and_deleting_it_ends_the_forwarding,
    a_transfer_survives_each_return_to_linux_and_its_close_is_tracked,
    invalid_datagrams_do_not_admit_their_flow_past_nat,
);

/// An invalid datagram gets no entry, so Linux forwards it untranslated, like one that no rule concerns.
fn invalid_datagrams_do_not_admit_their_flow_past_nat(base: &str) -> Result<()> {
    const UDP_CHECKSUM: usize = ethernet::HEADER_LEN + ipv4::HEADER_LEN + 6;
    let lab = TestLab::new(Topology::chain(1))?;
    let (core, outside) = (&lab["core"], &lab["host2"]);
    lab.enable_gro()?;
    super::ping(&lab["host1"], outside)?;
    nft(
        core,
        "add table ip t { chain c { type nat hook postrouting priority 100; masquerade; }; }",
    )?;
    start(&lab, base, "")?;
    let source = Source::new(&lab, "host1", "core")?;
    let socket = outside.namespace().enter(|| UdpSocket::bind((outside.address(), DISCARD)))?;
    socket.set_read_timeout(Some(Duration::from_secs(10)))?;
    let valid = source.small(outside);
    let mut invalid = valid.clone();
    invalid[UDP_CHECKSUM] = 1;

    let before = forwarded_by_linux(core)?;
    for _ in 0..10 {
        source.wire.send(&invalid)?;
        // The node has then read Linux's verdict, and its engines have any admission.
        lab.catch_up()?;
    }
    assert_eq!(entries(core, "udp")?.trim(), "");
    source.wire.send(&valid)?;
    let (_, sender) = socket.recv_from(&mut [0; 64])?;
    assert_eq!(sender.ip(), core.port_to("host2").address);
    assert_eq!(forwarded_by_linux(core)? - before, 11);
    Ok(())
}

fn an_entry_lives_while_it_is_used_and_deleting_it_ends_the_forwarding(base: &str) -> Result<()> {
    let lab = firewalled(1)?;
    let core = &lab["core"];
    core.namespace().sysctl("netfilter/nf_conntrack_udp_timeout", "5")?;
    core.namespace().sysctl("netfilter/nf_conntrack_udp_timeout_stream", "5")?;
    // The first entry is made with events turned off, like one that is older than the node.
    let open = |port| {
        let path = Path::new(&lab["host1"], &lab["host2"], port)?;
        path.carry(1).and_then(|()| path.reversed())
    };
    core.namespace().sysctl("netfilter/nf_conntrack_events", "0")?;
    start(&lab, base, "")?;
    let silent = open(5000)?;
    core.namespace().sysctl("netfilter/nf_conntrack_events", "1")?;
    let answers = [silent, open(5001)?];
    let carry = || answers.iter().try_for_each(|path| path.carry(1));

    // Only the outside sends, so each datagram would be dropped if its entry were gone.
    let began = Instant::now();
    let mut last = (0, Vec::new());
    let mut renewed = [false; 2];
    wait_until("both entries to be renewed while Linux sees no packet", || {
        let before = forwarded_by_linux(core)?;
        carry()?;
        let timeouts = [5000, 5001].map(|port| udp_timeout(core, port));
        let timeouts = timeouts.into_iter().collect::<Result<Vec<_>>>()?;
        let (count, earlier) = std::mem::replace(&mut last, (before, timeouts.clone()));
        if count == forwarded_by_linux(core)? {
            for (index, earlier) in earlier.into_iter().enumerate() {
                renewed[index] |= timeouts[index] > earlier;
            }
        }
        Ok(renewed == [true; 2] && began.elapsed() > Duration::from_secs(3))
    })?;
    assert_eq!(entries(core, "udp")?.matches("[ASSURED]").count(), 2);

    core.namespace().run("conntrack -F")?;
    answers.iter().try_for_each(|path| path.until_cut("conntrack -F"))?;
    wait_until("the admissions to end", || Ok(core.counter("admitted_flows")? == 0))
}

fn a_transfer_survives_each_return_to_linux_and_its_close_is_tracked(base: &str) -> Result<()> {
    let lab = firewalled(1)?;
    let core = &lab["core"];
    core.namespace().sysctl("netfilter/nf_conntrack_tcp_loose", "0")?;
    let open = || TcpTransfer::open(&lab["host1"], &lab["host2"]);
    // This one is older than the node.
    let mut transfer = open()?;
    for end in [Member::kill, Member::stop] {
        start(&lab, base, "")?;
        // More than any window that Linux last saw.
        until_taken_over(core, || transfer.send(1 << 20))?;
        transfer.send(8 << 20)?;

        let mut short = open()?;
        until_taken_over(core, || short.send(100_000))?;
        let port = format!("sport={} ", short.ends().0.port());
        drop(short);
        wait_until("the close to be tracked", || {
            let all = entries(core, "tcp")?;
            let is_closed = |line: &str| line.contains(" TIME_WAIT ") || line.contains(" CLOSE ");
            Ok(all.lines().any(|line| line.contains(&port) && is_closed(line)))
        })?;

        end(core)?;
        transfer.send(1 << 20)?;
        assert_nothing_was_invalid(core)?;
        let ports = ["eth1", "eth2"].map(String::from);
        let left = core.namespace().enter(|| linux::kernel_policy::find(&ports))?;
        assert!(left.iter().all(|found| found.to_string().contains("inet firewall")), "{left:?}");
    }
    Ok(())
}

#[test]
fn a_mark_that_is_set_later_returns_a_connection_to_linux_and_max_flows_holds() -> Result<()> {
    let lab = firewalled(1)?;
    let core = &lab["core"];
    start(&lab, "max-flows = 2\n", "")?;
    let open = |port| Path::new(&lab["host1"], &lab["host2"], port);
    let paths = [open(5000)?, open(5001)?, open(5002)?];
    paths[..2].iter().try_for_each(|path| path.until_taken_over(core))?;
    let admitted_after = |path: &Path| {
        (0..10).try_for_each(|_| path.carry(1).and_then(|()| core.counters().map(drop)))?;
        core.counter("admitted_flows")
    };
    assert!(admitted_after(&paths[2])? <= 2);
    paths[0].until_taken_over(core)?;

    let (from, to) = (paths[0].sender.local_addr()?, paths[0].receiver.local_addr()?);
    let entry =
        format!("-p udp -s {} --sport {} -d {} --dport 5000", from.ip(), from.port(), to.ip());
    core.namespace().run(&format!("conntrack -U {entry} --mark 16"))?;
    admitted_after(&paths[0])?;
    let before = forwarded_by_linux(core)?;
    admitted_after(&paths[0])?;
    assert_eq!(forwarded_by_linux(core)? - before, 10);
    Ok(())
}

/// The seconds that are left to the entry of the connection to this port.
fn udp_timeout(node: &Member, port: u16) -> Result<u32> {
    let entry = entries(node, &format!("udp --dport {port}"))?;
    Ok(entry.split_whitespace().nth(2).context("the entry has expired")?.parse()?)
}

fn entries(node: &Member, protocol: &str) -> Result<String> {
    node.namespace().run(&format!("conntrack -L -p {protocol}"))
}
