//! `cutthru show` and `cutthru reclaim`.

use std::collections::BTreeSet;
use std::net::UdpSocket;
use std::process::Stdio;

use serde_json::Value;

use super::*;

#[test]
fn a_node_with_nothing_to_show_gives_valid_json_and_no_node_gives_one_line() -> Result<()> {
    let lab = TestLab::running(Topology::chain(1), "")?;
    let core = &lab["core"];
    for question in ["flows", "flows --sort bytes", "neighbors --address 10.0.0.1"] {
        assert_eq!(ask(core, &format!("show {question} --json"))?.success(), "[]\n");
    }
    assert_eq!(ask(core, "show flows")?.success().lines().count(), 1);
    for topic in ["ports", "neighbors", "flows", "routes"] {
        ask(core, &format!("show {topic} --port eth9 --json"))?.assert_refusal(2, &["eth1, eth2"]);
    }
    ask(&lab["host1"], "show ports")?.assert_refusal(1, &["no node", "cutthru run"]);
    Ok(())
}

#[test]
fn tables_fit_100_columns_and_flows_can_be_filtered_sorted_and_reclaimed() -> Result<()> {
    let lab = TestLab::running(Topology::chain(3), "")?;
    let core = &lab["core"];
    let mut quiet = switched_stream(&lab)?;
    let mut busy = UdpStream::between_ports(&lab["host2"], 6000, &lab["host1"], 7000)?;
    cut_through(&mut busy, core)?;
    busy.send(quiet.tally().sent + 100)?;
    let label = quiet.flow_at(core)?.and_then(|flow| flow.in_label).expect("it is swapped");

    for (topic, part) in [
        ("ports", "eth1 up 198.18.2.2/24 1500 native copy 1 no"),
        ("neighbors", "eth1 ifmp 198.18.2.1 ESTAB"),
        ("flows", &format!("udp 198.18.1.1:4000 198.18.4.2:5000 swap eth1 {label} eth2")),
        ("routes", "198.18.4.0/24 forward eth2 198.18.3.2 02:00:c6:12:03:02"),
        ("counters", "flows_set_up 2 labels handed out"),
        ("counters --all", "xsk_rx_ring_full 0"),
    ] {
        let table = ask(core, &format!("show {topic}"))?.success();
        println!("{table}");
        assert_has(&table, &[part]);
        assert!(table.lines().all(|line| line.len() <= 100), "{table}");
    }
    let ports: Value = core.show("ports")?;
    assert_eq!(ports[0]["kernel"].as_object().map(|counters| counters.len()), Some(6));

    for (options, expected) in [
        ("--sort packets", &[6000, 4000][..]),
        ("--sort bytes --limit 1", &[6000]),
        ("--service 5000 --port eth2", &[4000]),
        (&format!("--label {label} --service 4000"), &[4000]),
        ("--address 198.18.4.0/24 --protocol udp --sort bytes", &[6000, 4000]),
        ("--address 198.18.3.1", &[]),
        ("--label 9/9", &[]),
        ("--protocol tcp", &[]),
    ] {
        assert_eq!(source_ports(core, options)?, expected, "{options}");
    }

    ask(core, "reclaim --label 9/9")?.assert_refusal(1, &["9/9", "show flows"]);
    let answer = quiet.during(|| ask(core, &format!("reclaim --port eth1 --label {label}")))?;
    assert_eq!(answer.success(), "reclaimed 1 label\n");
    assert_eq!(core.counter("reclaims_acknowledged")?, 1);
    assert!(quiet.tally().is_perfect(), "{:?}", quiet.tally());
    Ok(())
}

#[test]
fn listing_many_flows_costs_no_packet_even_if_the_reader_stalls_or_leaves() -> Result<()> {
    const FLOWS: u16 = 10_000;
    let lab = TestLab::running(Topology::chain(3), "[policy]\npackets = 1\nlifetime = 600")?;
    let (host1, host2, core) = (&lab["host1"], &lab["host2"], &lab["core"]);
    let mut stream = switched_stream(&lab)?;
    let _sink = host2.namespace().enter(|| UdpSocket::bind((host2.address(), 9)))?;
    let ports = 10_000..10_000 + FLOWS;
    wait_until("every flow to have a label", || {
        for port in ports.clone().step_by(200) {
            // It waits for its datagram, so no queue on the way overflows.
            stream.send(1)?;
            let send =
                |port| UdpSocket::bind(("0.0.0.0", port))?.send_to(&[], (host2.address(), 9));
            host1.namespace().enter(|| (port..port + 200).try_for_each(|p| send(p).map(drop)))?;
        }
        let counters = core.counters()?;
        Ok(counters["labels_in"].min(counters["labels_out"]) > FLOWS.into())
    })?;

    let stalled = core.cutthru().args(["show", "flows"]).stdout(Stdio::piped()).spawn()?;
    stream.during(|| {
        let listed: BTreeSet<_> = source_ports(core, "--service 9")?.into_iter().collect();
        assert!(listed.into_iter().eq(ports), "flows are missing");
        for (format, first) in [("", "TYPE"), ("--json", "[")] {
            let head = shell(core, &format!("$0 show flows {format} | head -n 1"))?;
            assert_eq!(head.stderr, "");
            assert!(head.success().starts_with(first));
        }
        assert_eq!(source_ports(core, "--sort packets --limit 1")?, [4000]);
        Ok(())
    })?;
    assert_eq!(Outcome::wait(stalled)?.success().lines().count(), usize::from(FLOWS) + 2);
    assert!(stream.tally().is_perfect(), "{:?}", stream.tally());

    // More stalled readers than the control socket has places for.
    let socket =
        api::Socket { given: Some(core.namespace().enter(|| api::Socket::default().path())?) };
    let mut readers = Vec::new();
    for _ in 0..70 {
        let mut flows = socket.ask::<api::FlowRow>(&api::Request::Flows(api::Filter::default()))?;
        readers.push((flows.next(), flows));
    }
    ask(core, "show ports")?.success();
    assert_eq!(core.log().matches("the control socket has 64 clients").count(), 1);
    assert!(core.counter("clients_turned_away")? >= 6);
    assert_eq!(core.counter("ifmp_resets")?, 0);
    Ok(())
}

with_and_without_offload!(a_flow_whose_redirects_are_lost_is_listed_as_pushed);

fn a_flow_whose_redirects_are_lost_is_listed_as_pushed(base: &str) -> Result<()> {
    let config = format!("{base}[policy]\nlifetime = 2");
    let lab = TestLab::running(tapped(Topology::chain(3)), &config)?;
    let (core, bridge) = (&lab["core"], lab.bridge(1).expect("it is tapped"));
    // Byte 21 of an IFMP datagram is its Op Code, and 4 is a Redirect.
    let lose_redirects = "nft add table netdev lose ; \
        add chain netdev lose in { type filter hook ingress device port2 priority 0 ; } ; \
        add rule netdev lose in ip protocol 101 @nh,168,8 4 drop";
    let mut stream = UdpStream::between_ports(&lab["host1"], 4000, &lab["host2"], 5000)?;
    stream.send(1)?;
    let mut wait_for_action = |action: &str| {
        wait_for(&format!("a {action}"), || {
            stream.send(20)?;
            let flows: Vec<Value> = core.show("flows")?;
            let is_it = |flow: &Value| flow["action"] == action && flow["in_label"].is_string();
            Ok(flows.into_iter().find(|flow| is_it(flow) && flow["packets"] != 0))
        })
    };
    // First the label is never used, and then it is a refresh that is lost.
    for _ in 0..2 {
        bridge.run(lose_redirects)?;
        assert_eq!(wait_for_action("push")?["in_label_unused"], true);
        assert_has(&ask(core, "show flows")?.success(), &["push", "Redirects are lost"]);
        bridge.run("nft delete table netdev lose")?;
        let flow = wait_for_action("swap")?;
        let [age, expires] = ["age", "expires"].map(|key| flow[key].as_f64().expect("it is set"));
        assert!(age > 1.0 && expires <= 2.01 && flow["in_label_unused"] == false, "{flow}");
    }
    Ok(())
}

fn source_ports(node: &Member, options: &str) -> Result<Vec<u16>> {
    let json = ask(node, &format!("show flows --json {options}"))?.success();
    let flows: Vec<api::FlowRow> = serde_json::from_str(&json)?;
    Ok(flows.iter().filter_map(|flow| flow.src_port).collect())
}
