//! A node never switches off a firewall unasked. `tests/kernel_policy.rs` has the finer points of
//! what counts as one.

mod conntrack;
mod firewall;
mod follow;
mod handing_back;

use lab::Member;

use crate::support::*;

/// How to make each kind of policy, how to remove it, and how it is named.
const POLICIES: [[&str; 3]; 8] = [
    [
        "nft add table inet t { chain c { type filter hook forward priority 0; tcp dport 23 drop; }; }",
        "nft delete table inet t",
        "nftables chain inet t c (hook forward)",
    ],
    [
        "nft add table ip n { chain c { type nat hook postrouting priority 0; masquerade; }; }",
        "nft delete table ip n",
        "nftables chain ip n c (hook postrouting)",
    ],
    [
        "iptables-nft -P FORWARD DROP",
        "iptables-nft -P FORWARD ACCEPT",
        "iptables -t filter -S FORWARD",
    ],
    [
        "iptables-legacy -w -A FORWARD -j DROP",
        "iptables-legacy -w -F FORWARD",
        "iptables-legacy -t filter -S FORWARD",
    ],
    [
        "iptables-legacy -w -t nat -A POSTROUTING -j MASQUERADE",
        "iptables-legacy -w -t nat -F",
        "iptables-legacy -t nat -S POSTROUTING",
    ],
    [
        "ip xfrm policy add src 198.18.1.0/24 dst 198.18.2.0/24 dir fwd action block",
        "ip xfrm policy flush",
        "ip xfrm policy src 198.18.1.0/24 dst 198.18.2.0/24 dir fwd",
    ],
    [
        "ip rule add pref 9 from 198.18.1.0/24 prohibit",
        "ip rule delete pref 9",
        "ip rule 9: from 198.18.1.0/24 prohibit",
    ],
    [
        "tc qdisc add dev eth2 root handle 1: tbf rate 1mbit burst 10k limit 10k",
        "tc qdisc delete dev eth2 root",
        "tc qdisc tbf 1: dev eth2",
    ],
];

#[test]
fn each_kind_of_policy_is_named_in_a_refusal_that_changes_nothing() -> Result<()> {
    let lab = TestLab::new(Topology::chain(1))?;
    let core = &lab["core"];
    for [add, remove, name] in POLICIES {
        core.namespace().run(add)?;
        let before = core.namespace().ip("link show")?;
        // A node that starts by mistake must not hold up the test for ever.
        let mut run = core.namespace().command("timeout");
        let outcome = Outcome::of(run.args(["60", PROGRAM, "run", "eth1", "eth2"]))?;
        outcome.assert_refusal(1, &[name, "--follow-kernel-policy", "--bypass-kernel-policy"]);
        assert_eq!(core.namespace().ip("link show")?, before);
        core.namespace().run(remove)?;
    }
    core.start("")
}

#[test]
fn asked_to_bypass_a_filter_it_does_and_says_so_once_for_each() -> Result<()> {
    let lab = TestLab::new(Topology::chain(1))?;
    let core = &lab["core"];
    // What waits for ARP goes through Linux, and would meet the filter.
    ping(&lab["host1"], &lab["host2"])?;
    let [add, _, name] = POLICIES[2];
    core.namespace().run(add)?;
    core.spawn_command(core.cutthru().args(["run", "eth1", "eth2", "--bypass-kernel-policy"]))?;
    core.wait_until_forwarding()?;
    assert!(core.log().lines().any(|line| line.contains("bypasses") && line.contains(name)));
    ping(&lab["host1"], &lab["host2"])?;

    // In two lots, so that the second search has to pass over what the first found.
    for added in POLICIES.chunks(4) {
        for [add, ..] in added {
            core.namespace().run(add)?;
        }
        wait_until("a warning", || Ok(added.iter().all(|[.., name]| core.log().contains(name))))?;
    }
    for [.., name] in POLICIES {
        assert_eq!(core.log().matches(name).count(), 1, "{name}");
    }
    Ok(())
}

#[test]
fn rules_for_the_hosts_own_traffic_still_apply() -> Result<()> {
    let lab = TestLab::new(Topology::chain(1))?;
    let (host1, core) = (&lab["host1"], &lab["core"]);
    for rule in [
        "iptables-nft -A INPUT -p tcp --dport 23 -j REJECT",
        "iptables-legacy -w -A OUTPUT -p udp -j DROP",
        "nft add table ip6 t { chain c { type filter hook forward priority 0; policy drop; }; }",
        "ip rule add iif lo lookup 7",
    ] {
        core.namespace().run(rule)?;
    }
    core.start("")?;
    ping(host1, &lab["host2"])?;
    let telnet = host1.namespace().enter(|| std::net::TcpStream::connect((core.address(), 23)));
    let rules = core.namespace().run("iptables-nft -v -S INPUT")?;
    assert!(telnet.is_err() && !rules.contains("-c 0 0 -j REJECT"), "{rules}");
    assert_eq!(core.counter("kernel_policies")?, 0);
    Ok(())
}

#[test]
fn a_reload_refuses_a_port_that_has_policy() -> Result<()> {
    let lab = TestLab::new(Topology::chain(1))?;
    let core = &lab["core"];
    let [add, _, name] = POLICIES[7];
    core.namespace().run(add)?;
    std::fs::write(core.config_path(), "")?;
    core.spawn_command(core.cutthru().args(["run", "eth1", "-c"]).arg(core.config_path()))?;
    core.wait_until_forwarding()?;
    std::fs::write(core.config_path(), "[[port]]\nname = 'eth2'")?;
    Outcome::of(core.cutthru().arg("reload"))?.assert_refusal(1, &[name, "--bypass-kernel-policy"]);
    assert_eq!(core.port_statuses()?.len(), 1);
    Ok(())
}

fn ping(from: &Member, to: &Member) -> Result<()> {
    from.namespace().run(&format!("ping -c 1 -W 30 {}", to.address())).map(drop)
}

#[test]
fn a_bpf_program_on_a_port_or_a_transit_hook_is_refused_in_its_own_namespace_alone() -> Result<()> {
    let lab = TestLab::new(Topology::chain(1))?;
    let (core, scratch) = (&lab["core"], tempfile::tempdir()?);
    let attach = scratch.path().join("attach_bpf");
    let source = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/attach_bpf.c");
    Outcome::of(std::process::Command::new("cc").arg(source).arg("-o").arg(&attach))?.success();
    for (place, name) in [
        (["tcx-ingress", "eth1"], "tcx/ingress dev eth1"),
        (["tcx-egress", "eth2"], "tcx/egress dev eth2"),
        (["netfilter", "0"], "netfilter hook prerouting"),
        (["netfilter", "2"], "netfilter hook forward"),
    ] {
        let mut run = core.namespace().command(&attach);
        run.args(place).args(["timeout", "60", PROGRAM, "run", "eth1", "eth2"]);
        Outcome::of(&mut run)?.assert_refusal(1, &[name, "--bypass-kernel-policy"]);
    }
    // One on the input hook, and one on the forward hook of another namespace.
    let mut run = lab["host1"].namespace().command(&attach);
    run.args(["netfilter", "2", "ip", "netns", "exec", core.namespace().name()]).arg(&attach);
    core.spawn_command(run.args(["netfilter", "1", PROGRAM, "run", "eth1", "eth2"]))?;
    core.wait_until_forwarding()
}
