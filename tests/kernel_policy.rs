//! Each kind of kernel policy, made with its own tool in a fresh network namespace. Needs root.

use std::fs::{self, File};
use std::os::fd::AsFd;
use std::process::{self, Command};
use std::sync::atomic::{AtomicUsize, Ordering};
use std::thread;

use linux::kernel_policy::{self, RulesetTraits};
use rustix::thread::{self as task, CapabilitySet, CapabilitySets, Gid, LinkNameSpaceType, Uid};

/// Has the port `eth1` with the address 198.18.0.1, and `other`, which is not a port.
struct Namespace(String);

impl Namespace {
    fn new(script: &str) -> Self {
        static COUNT: AtomicUsize = AtomicUsize::new(0);
        let name = format!("policy-{}-{}", process::id(), COUNT.fetch_add(1, Ordering::Relaxed));
        run(Command::new("ip").args(["netns", "add", &name]));
        let namespace = Self(name);
        let script = format!(
            "ip link add eth1 type veth peer name other
             ip address add 198.18.0.1/24 dev eth1
             ip link set eth1 up
             {script}"
        );
        run(Command::new("ip").args(["netns", "exec", &namespace.0, "sh", "-ec", &script]));
        namespace
    }

    fn enter<T: Send>(&self, work: impl FnOnce() -> T + Send) -> T {
        let file = File::open(format!("/run/netns/{}", self.0)).unwrap();
        let inside = || {
            let network = Some(LinkNameSpaceType::Network);
            task::move_into_link_name_space(file.as_fd(), network).unwrap();
            work()
        };
        thread::scope(|scope| scope.spawn(inside).join().unwrap())
    }
}

impl Drop for Namespace {
    fn drop(&mut self) {
        let _ = Command::new("ip").args(["netns", "delete", &self.0]).status();
    }
}

fn run(command: &mut Command) {
    let output = command.output().expect("these tests need iproute2");
    let error = String::from_utf8_lossy(&output.stderr);
    assert!(output.status.success(), "needs root, nftables and iptables: {command:?}: {error}");
}

fn find_with(capabilities: CapabilitySet) -> anyhow::Result<Vec<String>> {
    let inheritable = CapabilitySet::empty();
    let sets = CapabilitySets { effective: capabilities, permitted: capabilities, inheritable };
    task::set_capabilities(None, sets).unwrap();
    let findings = kernel_policy::find(&["eth1".to_owned(), "unplugged".to_owned()])?;
    Ok(findings.iter().map(ToString::to_string).collect())
}

#[track_caller]
fn assert_finds(script: &str, expected: &[&str]) {
    let found = Namespace::new(script).enter(|| find_with(CapabilitySet::NET_ADMIN));
    assert_eq!(found.unwrap(), expected, "{script}");
}

/// A script that makes the chain `c` in the table `t`.
fn chain(family: &str, hook: &str, body: &str) -> String {
    let chain = format!("chain c {{ type filter hook {hook} priority 0; {body}; }}");
    format!("nft 'table {family} t {{ {chain}; }}'")
}

#[test]
fn a_fresh_namespace_has_no_policy_and_looking_creates_none() {
    Namespace::new("").enter(|| {
        assert!(find_with(CapabilitySet::NET_ADMIN).unwrap().is_empty());
        let tables = fs::read_to_string("/proc/thread-self/net/ip_tables_names");
        assert_eq!(tables.unwrap_or_default(), "");
    });
}

#[test]
fn without_privilege_it_fails_and_names_the_remedy() {
    let namespace = Namespace::new(&chain("ip", "forward", "drop"));
    let error = namespace.enter(|| find_with(CapabilitySet::empty())).unwrap_err();
    assert!(error.to_string().contains("CAP_NET_ADMIN"), "{error}");
}

#[test]
fn nftables_rules_on_every_transit_hook_are_found() {
    for (family, hook, device) in [
        ("ip", "prerouting", ""),
        ("inet", "forward", ""),
        ("ip", "postrouting", ""),
        ("inet", "ingress", "device eth1"),
        ("netdev", "ingress", "devices = { other, eth1 }"),
        ("netdev", "egress", "device eth1"),
    ] {
        assert_finds(
            &chain(family, &format!("{hook} {device}"), "tcp dport 23 drop"),
            &[&format!("nftables chain {family} t c (hook {hook}) has rules")],
        );
    }
}

#[test]
fn an_empty_nftables_chain_that_drops_is_found() {
    let expected = "nftables chain inet t c (hook forward) drops by default";
    assert_finds(&chain("inet", "forward", "policy drop"), &[expected]);
}

#[test]
fn nftables_nat_is_found() {
    let script = chain("ip", "postrouting", "masquerade").replace("filter", "nat");
    assert_finds(&script, &["nftables chain ip t c (hook postrouting) has rules"]);
}

#[test]
fn nftables_for_other_traffic_is_no_obstacle() {
    for script in [
        chain("inet", "input", "policy drop; tcp dport 22 accept"),
        chain("ip", "output", "drop"),
        chain("ip6", "forward", "policy drop"),
        chain("inet", "forward", "policy accept"),
        chain("inet", "forward", "iifname eth1 ip6 saddr 2001:db8::/32 drop"),
        chain("inet", "prerouting", "iif lo notrack; iifname lo counter"),
        chain("netdev", "ingress device other", "drop"),
        chain("netdev", "ingress device eth1", "ip6 hoplimit 1 drop"),
        chain("ip", "forward", "drop") + "; nft 'add table ip t { flags dormant; }'",
        "nft 'table ip t { chain unhooked { drop; }; }'".to_owned(),
    ] {
        assert_finds(&script, &[]);
    }
}

#[test]
fn nftables_rules_that_only_look_harmless_are_found() {
    for rules in [
        "meta nfproto != ipv6 drop",
        "iifname != lo drop",
        "iifname \"lo*\" drop",
        "meta mark set 1 meta nfproto ipv6 drop",
        "meta nfproto ipv6 drop; ip ttl 9 drop",
    ] {
        let expected = "nftables chain inet t c (hook forward) has rules";
        assert_finds(&chain("inet", "forward", rules), &[expected]);
    }
}

#[test]
fn one_rule_among_thousands_is_found() {
    let script = chain("inet", "forward", "policy accept")
        + "
        { seq -f 'add chain inet t unhooked%g' 500
          seq -f 'add rule inet t c meta nfproto ipv6 tcp dport %g drop' 2000
          echo 'add rule inet t c drop'; } | nft -f -";
    assert_finds(&script, &["nftables chain inet t c (hook forward) has rules"]);
}

#[test]
fn iptables_nft_is_named_in_both_tools_words() {
    assert_finds(
        "iptables-nft -A FORWARD -p tcp -j REJECT; iptables-nft -A INPUT -j DROP",
        &["nftables chain ip filter FORWARD (iptables -t filter -S FORWARD) has rules"],
    );
}

#[test]
fn iptables_legacy_is_found_in_every_table() {
    assert_finds(
        "iptables-legacy -w -P FORWARD DROP
         iptables-legacy -w -t mangle -A FORWARD -i lo+ -j DROP
         iptables-legacy -w -t nat -A POSTROUTING ! -o lo -j MASQUERADE
         iptables-legacy -w -t raw -A PREROUTING -i lo -j ACCEPT
         iptables-legacy -w -t raw -A PREROUTING -p udp -j DROP",
        &[
            "iptables-legacy -t filter -S FORWARD drops by default",
            "iptables-legacy -t mangle -S FORWARD has rules",
            "iptables-legacy -t nat -S POSTROUTING has rules",
            "iptables-legacy -t raw -S PREROUTING has rules",
        ],
    );
}

#[test]
fn iptables_legacy_for_other_traffic_is_no_obstacle() {
    assert_finds(
        "iptables-legacy -w -P INPUT DROP
         iptables-legacy -w -A OUTPUT -j DROP
         iptables-legacy -w -N unused
         iptables-legacy -w -A unused -j DROP
         iptables-legacy -w -t nat -A OUTPUT -p tcp -j REDIRECT
         iptables-legacy -w -t raw -A PREROUTING -i lo -j DROP",
        &[],
    );
}

#[test]
fn iptables_legacy_rules_are_found_by_a_user_who_may_not_list_the_tables() {
    let found = Namespace::new("iptables-legacy -w -P FORWARD DROP").enter(|| {
        task::set_keep_capabilities(true).unwrap();
        task::set_thread_groups(&[]).unwrap();
        task::set_thread_gid(Gid::from_raw(65534)).unwrap();
        task::set_thread_uid(Uid::from_raw(65534)).unwrap();
        find_with(CapabilitySet::NET_ADMIN).unwrap()
    });
    assert_eq!(found, ["iptables-legacy -t filter -S FORWARD drops by default"]);
}

const TUNNEL: &str = "tmpl src 198.18.0.1 dst 198.18.0.2 proto esp mode tunnel";

#[test]
fn ipsec_policies_for_transit_traffic_are_found() {
    assert_finds(
        &format!(
            "ip xfrm policy add src 10.1.0.0/16 dst 10.2.0.0/24 dir out {TUNNEL}
             ip xfrm policy add src 10.3.0.1/32 dst 0.0.0.0/0 dir fwd action block"
        ),
        &[
            "ip xfrm policy src 10.1.0.0/16 dst 10.2.0.0/24 dir out",
            "ip xfrm policy src 10.3.0.1/32 dst 0.0.0.0/0 dir fwd",
        ],
    );
    assert_finds("ip xfrm policy setdefault fwd block", &["ip xfrm policy getdefault: fwd block"]);
}

#[test]
fn ipsec_policies_for_other_traffic_are_no_obstacle() {
    let script = format!(
        "ip xfrm policy add src 10.1.0.0/16 dst 10.2.0.0/16 dir in {TUNNEL}
         ip xfrm policy add src 198.18.0.1/32 dst 10.2.0.0/16 dir out {TUNNEL}
         ip xfrm policy add src 10.4.0.0/16 dst 10.4.0.0/16 dir fwd action allow
         ip xfrm policy add src 2001:db8::/32 dst ::/0 dir fwd action block
         ip xfrm policy setdefault in block"
    );
    assert_finds(&script, &[]);
}

#[test]
fn ip_rules_for_transit_traffic_are_found() {
    assert_finds(
        "ip rule add pref 11 from 10.0.0.0/8 to 10.1.0.0/16 iif eth1 lookup 1000
         ip rule add pref 12 not iif lo prohibit
         ip rule add pref 13 uidrange 0-10 lookup 7
         ip rule add pref 14 lookup main suppress_prefixlength 0
         ip rule add pref 15 lookup default",
        &[
            "ip rule 11: from 10.0.0.0/8 to 10.1.0.0/16 iif eth1 lookup 1000",
            "ip rule 12: not from all iif lo prohibit",
            "ip rule 13: from all ... lookup 7",
            "ip rule 14: from all ... lookup main",
            "ip rule 15: from all lookup default",
        ],
    );
}

#[test]
fn a_deleted_or_reordered_main_rule_is_found() {
    assert_finds(
        "ip rule del pref 32766; ip rule del pref 32767",
        &["ip rule \"from all lookup main\" is missing"],
    );
    assert_finds(
        "ip rule add pref 32767 lookup local; ip rule del pref 0",
        &["ip rule 32766: from all lookup main comes before any lookup of table local"],
    );
}

#[test]
fn ip_rules_for_other_traffic_are_no_obstacle() {
    assert_finds(
        "ip rule add iif lo lookup 7
         ip rule add oif eth1 lookup 7
         ip rule add uidrange 1000-2000 prohibit
         ip -6 rule add from 2001:db8::/32 prohibit
         ip rule add pref 100 lookup local; ip rule del pref 0",
        &[],
    );
}

#[test]
fn shaping_and_filters_on_a_port_are_found() {
    assert_finds(
        "tc qdisc add dev eth1 root handle 1a: tbf rate 1mbit burst 10k limit 10k
         tc qdisc add dev eth1 clsact
         tc filter add dev eth1 egress protocol ip u32 match u32 0 0",
        &["tc filter dev eth1 egress", "tc qdisc tbf 1a: dev eth1"],
    );
    assert_finds(
        "tc qdisc add dev eth1 ingress; tc filter add dev eth1 ingress u32 match u32 0 0",
        &["tc filter dev eth1 ingress"],
    );
}

#[test]
fn traffic_control_for_other_traffic_is_no_obstacle() {
    assert_finds(
        "tc qdisc add dev other root tbf rate 1mbit burst 10k limit 10k
         tc qdisc add dev eth1 root pfifo
         tc qdisc add dev eth1 clsact
         tc filter add dev eth1 ingress protocol ipv6 u32 match u32 0 0",
        &[],
    );
}

#[test]
fn rules_whose_verdict_can_change_unannounced_are_told_from_the_rest() {
    let forward = |rule| chain("inet", "forward", rule);
    let with_set = |flags| {
        let set = format!("nft 'table inet t {{ set s {{ type ipv4_addr; {flags} }}; }}'");
        format!("{set}; {}", forward("ip saddr @s drop"))
    };
    let iptables = |rule| format!("iptables-nft {rule}");
    // Each script, whether it is volatile, and whether it customises conntrack.
    for (script, is_volatile, customises_conntrack) in [
        (forward("ct state established counter accept; tcp dport { 22, 80 } log"), false, false),
        (with_set("flags interval;"), false, false),
        (chain("inet", "input", "limit rate 1/second accept"), false, false),
        (iptables("-A FORWARD -m conntrack --ctstate NEW -j REJECT"), false, false),
        (iptables("-t raw -A PREROUTING -j CT --notrack"), false, false),
        (with_set("flags timeout;"), true, false),
        (forward("limit rate 1/second accept"), true, false),
        (forward("meta hour \"09:00\"-\"17:00\" accept"), true, false),
        (forward("ct bytes > 1000 drop"), true, false),
        (iptables("-A FORWARD -m recent --rcheck -j DROP"), true, false),
        (chain("inet", "prerouting", "ct zone set 5"), true, true),
        (iptables("-t raw -A PREROUTING -j CT --zone 5"), true, true),
    ] {
        let traits = Namespace::new(&script).enter(RulesetTraits::read).unwrap();
        assert_eq!(
            traits,
            RulesetTraits { is_volatile, customises_conntrack, ..traits },
            "{script}"
        );
    }
}

#[test]
fn rules_that_depend_on_conntrack_are_told_from_stateless_ones() {
    let nat =
        "nft 'table ip t { chain c { type nat hook postrouting priority 100; masquerade; }; }'";
    let mut scripts = vec![
        (chain("inet", "forward", "tcp dport 22 drop"), false),
        (chain("inet", "input", "ct state new drop"), false),
        (chain("inet", "forward", "ct state new drop"), true),
        (nat.to_owned(), true),
    ];
    for iptables in ["iptables-nft", "iptables-legacy -w"] {
        for (rule, expected) in [
            ("-A FORWARD -p udp -j DROP", false),
            ("-A FORWARD -m conntrack --ctstate NEW -j DROP", true),
            ("-t nat -A POSTROUTING -j MASQUERADE", true),
        ] {
            scripts.push((format!("{iptables} {rule}"), expected));
        }
    }
    for (script, expected) in scripts {
        let uses_conntrack = Namespace::new(&script).enter(|| {
            RulesetTraits::read().unwrap().uses_conntrack
                || kernel_policy::survey(&[], 0).unwrap().uses_conntrack
        });
        assert_eq!(uses_conntrack, expected, "{script}");
    }
}

#[test]
fn of_the_legacy_raw_rules_only_the_ct_target_customises_conntrack() {
    for (target, expected) in [("DROP", false), ("CT --notrack", false), ("CT --zone 5", true)] {
        let script = format!("iptables-legacy -w -t raw -A PREROUTING -p udp -j {target}");
        let (survey, firewall) = Namespace::new(&script).enter(|| {
            (kernel_policy::survey(&[], 0).unwrap(), kernel_policy::find_firewall(&[]).unwrap())
        });
        assert!(survey.changes_silently);
        assert_eq!(survey.customises_conntrack, expected, "{target}");
        assert_eq!(firewall, survey.findings);
    }
}
