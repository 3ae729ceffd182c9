//! With `follow`, hosts get what they would get from Linux with the same rules.

use std::io::{BufRead, BufReader, ErrorKind, Write};
use std::net::IpAddr;
use std::process::Stdio;
use std::time::{Duration, Instant};

use lab::Member;
use rustix::process::Signal;

use super::firewall::*;
use crate::support::*;

with_and_without_offload!(
    alone_it_delivers_what_linux_does,
    in_a_chain_it_delivers_what_linux_does,
    under_wide_labels_it_delivers_what_linux_does,
    each_kind_of_new_rule_cuts_a_switched_flow_within_a_second,
    a_set_element_that_expires_cuts_its_flow_though_no_rule_is_edited,
    a_shaper_or_another_route_keeps_a_flow_with_linux,
    dockers_rules_are_followed_as_they_are_and_only_legacy_ones_are_polled,
    another_station_cannot_use_an_admission,
    a_paused_node_forwards_nothing_on_old_verdicts,
);

/// Each UDP port from 5001 on meets another kind of rule.
const RULES: &str = "add table ip more {
    ct helper tftp { type \"tftp\" protocol udp; };
    chain translate { type nat hook postrouting priority 100; udp dport 5002 masquerade; };
    chain mangle {
        type filter hook forward priority -2;
        udp dport 5001 drop;
        udp dport 5003 ip dscp set cs1;
        udp dport 5004 ct helper set \"tftp\";
        udp dport 5005 ct mark set 0x30;
        udp dport 5006 ip ttl set 9;
    };
}";
const ROUNDS: usize = 30;

fn alone_it_delivers_what_linux_does(base: &str) -> Result<()> {
    compare_with_linux(1, base, "").map(drop)
}

fn in_a_chain_it_delivers_what_linux_does(base: &str) -> Result<()> {
    // Labels travel in one framing toward the outside, and in the other toward the inside.
    let lab = compare_with_linux(3, base, "[[port]]\nname = 'eth2'\nframing = 'ipv4'")?;
    let core = &lab["core"];
    let mut transfer = TcpTransfer::open(&lab["host1"], &lab["host2"])?;
    wait_until("the core to swap the transfer", || {
        transfer.send(200_000)?;
        Ok(transfer.flow_at(core)?.is_some_and(|flow| flow.action == Action::Swap))
    })?;
    until_taken_over(core, || transfer.send(2 << 20))?;
    Outcome::of(core.cutthru().arg("reclaim"))?.success();
    transfer.send(200_000)?;
    // With this rule, Linux gets all segments, also those that arrive with a label.
    core.namespace().run("nft add rule inet firewall early ct mark set 0x10")?;
    let before = forwarded_by_linux(core)?;
    wait_until("the transfer to return to Linux", || {
        transfer.send(200_000)?;
        Ok(forwarded_by_linux(core)? > before + 100)
    })?;
    assert_nothing_was_invalid(core)
}

fn under_wide_labels_it_delivers_what_linux_does(base: &str) -> Result<()> {
    let ports = "[[port]]\nname = 'eth1'\ntype0 = true\n[[port]]\nname = 'eth2'\ntype0 = true";
    let lab =
        compare_with_linux(3, base, &format!("[policy]\nflow-type = 2\npackets = 1\n{ports}"))?;
    let kinds: Vec<_> = lab["core"].flows()?.iter().map(|flow| flow.kind).collect();
    assert!(kinds.contains(&0) && kinds.contains(&2), "{kinds:?}");
    Ok(())
}

fn compare_with_linux(nodes: usize, base: &str, policy: &str) -> Result<TestLab> {
    let lab = firewalled(nodes)?;
    let (inside, core, outside) = (&lab["host1"], &lab["core"], &lab["host2"]);
    nft(core, RULES)?;
    let by_linux = deliveries(&lab)?;
    let counts: Vec<_> = by_linux.iter().map(Vec::len).collect();
    assert_eq!(counts, [ROUNDS, 0, ROUNDS, ROUNDS, ROUNDS, ROUNDS, ROUNDS, 0]);
    start(&lab, base, policy)?;
    assert_eq!(deliveries(&lab)?, by_linux);

    let accepted = Path::new(inside, outside, 5000)?;
    accepted.until_taken_over(core)?;
    accepted.reversed()?.until_taken_over(core)?;
    // Fragments of a flow that is admitted.
    let before = forwarded_by_linux(core)?;
    accepted.send(&[7; 3000])?;
    assert_eq!(accepted.receive(Duration::from_secs(10))?.map(|(data, _)| data.len()), Some(3000));
    assert!(forwarded_by_linux(core)? > before);
    // An ICMP error about it is let in as related.
    let Path { sender, receiver } = accepted;
    sender.connect(receiver.local_addr()?)?;
    drop(receiver);
    wait_until("Port Unreachable", || {
        Ok(sender.send(b"late").is_err_and(|error| error.kind() == ErrorKind::ConnectionRefused))
    })?;

    for (port, reason) in [
        (5002, "translates it (NAT)"),
        (5003, "drops, rewrites or encrypts it"),
        (5004, "conntrack helper"),
        (5005, "kernel-mark"),
        (5006, "drops, rewrites or encrypts it"),
    ] {
        assert_stays_with_linux(core, &Path::new(inside, outside, port)?, reason)?;
    }
    super::ping(inside, outside)?;
    let ping = format!("ping -c 3 -i 0.01 -W 0.1 {}", inside.address());
    assert!(outside.namespace().run(&ping).is_err());
    Ok(lab)
}

/// For each port, and then for the outside's attempt, the source of each datagram that arrives.
fn deliveries(lab: &TestLab) -> Result<Vec<Vec<IpAddr>>> {
    let (inside, outside) = (&lab["host1"], &lab["host2"]);
    let paths = (5000..=5006).map(|port| Path::new(inside, outside, port));
    let paths: Vec<_> = paths.chain([Path::new(outside, inside, 5000)]).collect::<Result<_>>()?;
    let mut sources = vec![Vec::new(); paths.len()];
    let mut collect = |index: usize, within| -> Result<bool> {
        let datagram = paths[index].receive(within)?;
        sources[index].extend(datagram.as_ref().map(|(_, source)| source.ip()));
        Ok(datagram.is_some())
    };
    let dropped = [1, 7];
    for _ in 0..ROUNDS {
        paths.iter().try_for_each(|path| path.send(b"probe"))?;
        for index in (0..paths.len()).filter(|index| !dropped.contains(index)) {
            assert!(collect(index, Duration::from_secs(10))?, "path {index} lost a datagram");
        }
        std::thread::sleep(Duration::from_millis(3));
    }
    for index in 0..paths.len() {
        while collect(index, Duration::from_millis(10))? {}
    }
    Ok(sources)
}

/// Asserts that Linux forwards every datagram of a flow, and that `trace` gives this reason.
fn assert_stays_with_linux(node: &Member, path: &Path, reason: &str) -> Result<()> {
    let before = forwarded_by_linux(node)?;
    for _ in 0..5 {
        path.carry(4)?;
        // The node reads Linux's verdicts before it answers.
        node.counters()?;
    }
    assert_eq!(forwarded_by_linux(node)? - before, 20, "{reason}");

    let service = path.receiver.local_addr()?.port().to_string();
    let mut trace = node.cutthru();
    trace.args(["trace", "-n", "1", "--service", &service]);
    let mut trace = trace.stdout(Stdio::piped()).stderr(Stdio::piped()).spawn()?;
    BufReader::new(trace.stderr.as_mut().expect("it is piped")).read_line(&mut String::new())?;
    path.carry(1)?;
    let words = Outcome::wait(trace)?.success();
    assert!(words.contains("still Linux's: ") && words.contains(reason), "{reason}: {words}");
    Ok(())
}

/// How to drop UDP to port 5000, and how to let it through again.
const BLOCKS: [[&str; 2]; 7] = [
    ["nft add element inet firewall blocked { 5000 }", "nft flush set inet firewall blocked"],
    ["iptables-nft -A FORWARD -p udp -j DROP", "iptables-nft -F FORWARD"],
    ["iptables-legacy -w -A FORWARD -p udp -j DROP", "iptables-legacy -w -F FORWARD"],
    ["ip rule add pref 9 dport 5000 blackhole", "ip rule delete pref 9"],
    // The test has a rule that leads to this table.
    ["ip route add blackhole default table 7", "ip route flush table 7"],
    ["ip xfrm policy add src 0.0.0.0/0 dst 0.0.0.0/0 dir fwd action block", "ip xfrm policy flush"],
    [
        "nft add table netdev t { chain c { type filter hook egress device eth2 priority 0; udp dport 5000 drop; }; }",
        "nft delete table netdev t",
    ],
];

fn each_kind_of_new_rule_cuts_a_switched_flow_within_a_second(base: &str) -> Result<()> {
    let lab = firewalled(3)?;
    let core = &lab["core"];
    core.namespace().run("ip rule add pref 20 dport 5000 lookup 7")?;
    start(&lab, base, "")?;
    let path = Path::new(&lab["host1"], &lab["host2"], 5000)?;
    let until_swapped = || {
        wait_until("the core to swap the flow", || {
            let before = core.counter("swapped")?;
            path.carry(10)?;
            Ok(core.counter("swapped")? - before == 10)
        })
    };
    for [block, unblock] in BLOCKS {
        until_swapped()?;
        core.namespace().run(block)?;
        path.until_cut(block)?;
        core.namespace().run(unblock)?;
    }
    until_swapped()
}

fn a_set_element_that_expires_cuts_its_flow_though_no_rule_is_edited(base: &str) -> Result<()> {
    let lab = firewalled(1)?;
    let core = &lab["core"];
    start(&lab, base, "")?;
    nft(core, "add set inet firewall guests { type inet_service; flags timeout; }")?;
    nft(core, "add rule inet firewall early udp dport != @guests drop")?;
    nft(core, "add element inet firewall guests { 5000 timeout 3s }")?;
    let path = Path::new(&lab["host1"], &lab["host2"], 5000)?;
    path.until_taken_over(core)?;
    // These keep the flow in use. The last of them may be dropped.
    wait_until("the element to expire", || {
        path.send(b"guest")?;
        path.receive(Duration::from_millis(100))?;
        Ok(!nft(core, "list set inet firewall guests")?.contains("5000"))
    })?;
    path.until_cut("the element's expiry")
}

fn a_shaper_or_another_route_keeps_a_flow_with_linux(base: &str) -> Result<()> {
    let lab = firewalled(1)?;
    let (core, outside) = (&lab["core"], &lab["host2"]);
    let [shape, unshape, name] = super::POLICIES[7];
    core.namespace().run(shape)?;
    // The same host by a second address, with a MAC address of its own.
    let mac = "02:00:00:00:00:77";
    outside.namespace().ip(&format!("link add other link eth1 address {mac} up type macvlan"))?;
    outside.namespace().ip("address add 192.0.2.1/32 dev other")?;
    outside.namespace().sysctl("ipv4/conf/all/rp_filter", "0")?;
    outside.namespace().sysctl("ipv4/conf/other/rp_filter", "0")?;
    core.namespace().ip(&format!(
        "neighbour add 192.0.2.1 lladdr {mac} dev eth2
         route add default via 192.0.2.1 dev eth2 onlink table 7
         rule add dport 5001 lookup 7"
    ))?;
    start(&lab, base, "")?;
    let path = Path::new(&lab["host1"], outside, 5000)?;
    assert_stays_with_linux(core, &path, name)?;
    core.namespace().run(unshape)?;
    path.until_taken_over(core)?;
    assert_stays_with_linux(
        core,
        &Path::new(&lab["host1"], outside, 5001)?,
        "another port or next hop",
    )
}

/// The chains that Docker makes, with one published port.
const DOCKER: &str = "*nat
:DOCKER - [0:0]
-A PREROUTING -m addrtype --dst-type LOCAL -j DOCKER
-A POSTROUTING -s 172.17.0.0/16 ! -o docker0 -j MASQUERADE
-A DOCKER ! -i docker0 -p tcp --dport 8080 -j DNAT --to-destination 172.17.0.2:80
COMMIT
*filter
:FORWARD DROP [0:0]
:DOCKER - [0:0]
:DOCKER-USER - [0:0]
-A FORWARD -j DOCKER-USER
-A FORWARD -o docker0 -m conntrack --ctstate RELATED,ESTABLISHED -j ACCEPT
-A FORWARD -o docker0 -j DOCKER
-A FORWARD -i docker0 -j ACCEPT
-A DOCKER -d 172.17.0.2/32 ! -i docker0 -o docker0 -p tcp --dport 80 -j ACCEPT
COMMIT
";

fn dockers_rules_are_followed_as_they_are_and_only_legacy_ones_are_polled(
    base: &str,
) -> Result<()> {
    let lab = TestLab::new(Topology::chain(1))?;
    lab.enable_gro()?;
    let core = &lab["core"];
    let mut rules = tempfile::NamedTempFile::new()?;
    rules.write_all(DOCKER.as_bytes())?;
    start(&lab, base, "")?;
    let path = Path::new(&lab["host1"], &lab["host2"], 5000)?;
    for (iptables, is_polled) in [("iptables-nft", false), ("iptables-legacy", true)] {
        path.until_taken_over(core)?;
        core.namespace()
            .run(&format!("{iptables}-restore --wait=30 {}", rules.path().display()))?;
        path.until_cut("Docker's FORWARD policy")?;
        core.namespace().run(&format!("{iptables} -w -I DOCKER-USER -i eth1 -o eth2 -j ACCEPT"))?;
        path.until_taken_over(core)?;
        assert_eq!(core.log().contains("can change unannounced"), is_polled);
    }
    Ok(())
}

fn another_station_cannot_use_an_admission(base: &str) -> Result<()> {
    let lab = firewalled(1)?;
    let (inside, core) = (&lab["host1"], &lab["core"]);
    let own_mac = inside.port_to("core").mac;
    nft(core, &format!("add rule inet firewall early iifname eth1 ether saddr != {own_mac} drop"))?;
    start(&lab, base, "")?;
    let path = Path::new(inside, &lab["host2"], 5000)?;
    path.until_taken_over(core)?;
    inside.namespace().ip("link set eth1 address 02:00:00:00:00:66")?;
    let core_port = core.port_to("host1");
    inside.namespace().ip(&format!(
        "neighbour replace {} lladdr {} dev eth1",
        core_port.address, core_port.mac
    ))?;
    let before = core.counter("to_kernel_unjudged")?;
    path.send(b"forged")?;
    wait_until("Linux to get it", || Ok(core.counter("to_kernel_unjudged")? > before))?;
    assert_eq!(path.receive(Duration::from_millis(100))?, None);
    Ok(())
}

fn a_paused_node_forwards_nothing_on_old_verdicts(base: &str) -> Result<()> {
    let lab = firewalled(1)?;
    let core = &lab["core"];
    start(&lab, base, "")?;
    let path = Path::new(&lab["host1"], &lab["host2"], 5000)?;
    path.until_taken_over(core)?;
    core.signal(Signal::STOP)?;
    let paused_at = Instant::now();
    let cut =
        core.namespace().run(BLOCKS[0][0]).and_then(|_| path.until_cut("a rule during SIGSTOP"));
    std::thread::sleep(Duration::from_secs(1).saturating_sub(paused_at.elapsed()));
    // The workers find this one waiting when they go on.
    let sent = path.send(b"late");
    core.signal(Signal::CONT)?;
    cut.and(sent)?;
    while let Some((data, _)) = path.receive(Duration::from_millis(250))? {
        assert_ne!(data, b"late");
    }
    Ok(())
}

#[test]
fn it_follows_with_three_capabilities_and_on_a_router_that_tracks_nothing() -> Result<()> {
    let lab = TestLab::new(Topology::chain(1))?;
    let core = &lab["core"];
    core.namespace().run("iptables-nft -A FORWARD -p udp --dport 5001 -j DROP")?;
    let mut run = core.namespace().command("setpriv");
    run.args(["--bounding-set=-all,+net_admin,+net_raw,+bpf", PROGRAM, "run", "eth1", "eth2"]);
    core.spawn_command(run.arg("--follow-kernel-policy"))?;
    core.wait_until_forwarding()?;
    Path::new(&lab["host1"], &lab["host2"], 5000)?.until_taken_over(core)?;
    assert_eq!(core.counter("admitted_flows")?, 1);
    let blocked = Path::new(&lab["host1"], &lab["host2"], 5001)?;
    blocked.send(b"unwanted")?;
    assert_eq!(blocked.receive(Duration::from_millis(250))?, None);
    Ok(())
}
