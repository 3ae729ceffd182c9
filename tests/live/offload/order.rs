//! A connection's packets leave in the order that they came, whatever happens to its labels.

use std::net::UdpSocket;
use std::process::Stdio;
use std::time::Duration;

use anyhow::Context;
use lab::Member;
use rustix::net::sockopt::set_ip_tos;
use rustix::thread::{CpuSet, sched_getcpu, sched_setaffinity};

use crate::support::*;

const CONNECTIONS: usize = 20;
const BURST: u32 = 24;

with_and_without_offload!(order_holds_through_labels_ecn_marks_a_trace_and_a_measurement);

fn order_holds_through_labels_ecn_marks_a_trace_and_a_measurement(base: &str) -> Result<()> {
    let ports = "[[port]]\nname = 'eth1'\nsfl = true\n[[port]]\nname = 'eth2'\nsfl = true";
    let lab =
        TestLab::running(Topology::chain(3), &format!("{base}[policy]\nlifetime = 2\n{ports}"))?;
    // Until ARP is answered it is Linux that forwards, and its queue may be overtaken.
    UdpStream::open(&lab["host1"], &lab["host2"])?.send(1)?;
    lab.catch_up()?;
    let mut connections: Vec<_> =
        (0..CONNECTIONS).map(|_| Connection::open(&lab)).collect::<Result<_>>()?;
    if base.contains("true") {
        for node in lab.nodes() {
            wait_until("offload", || Ok(node.port_statuses()?.iter().all(|port| port.offload)))?;
        }
    }
    let offloaded_before: Vec<_> =
        lab.nodes().map(|node| node.counter("offloaded")).collect::<Result<_>>()?;
    // Linux itself keeps order only for what is sent from one CPU.
    let mut cpu = CpuSet::new();
    cpu.set(sched_getcpu());
    sched_setaffinity(None, &cpu)?;
    let mut send_bursts = || connections.iter_mut().try_for_each(Connection::send_burst);

    let core = &lab["core"];
    wait_until("swaps and refreshes", || {
        send_bursts()?;
        Ok(core.counter("swapped")? > 0
            && core.counter("redirects_sent")? > core.counter("flows_set_up")?)
    })?;
    let measure = format!("measure eth2 {} --interval 0.5 --count 2", lab["host2"].address());
    for (node, line) in
        [("edge1", "trace -n 3000"), ("core", &measure), ("core", "reclaim"), ("edge2", "reclaim")]
    {
        let mut command = lab[node].cutthru();
        let mut child = command.args(line.split(' ')).stdout(Stdio::null()).spawn()?;
        let status = wait_for(line, || {
            send_bursts()?;
            Ok(child.try_wait()?)
        })?;
        assert!(status.success(), "{line}");
        send_bursts()?;
    }
    assert!(core.counter("sfl_marked")? > 0);
    if base.contains("true") {
        // Neither command has paused offload.
        let sent: u64 = connections.iter().map(|connection| u64::from(connection.next)).sum();
        for (node, before) in lab.nodes().zip(offloaded_before) {
            assert_eq!(node.counter("offloaded")? - before, sent, "{}", node.name());
        }
    }
    Ok(())
}

struct Connection {
    sender: UdpSocket,
    receiver: UdpSocket,
    next: u32,
}

impl Connection {
    fn open(lab: &TestLab) -> Result<Self> {
        let bind = |host: &Member| host.namespace().enter(|| UdpSocket::bind((host.address(), 0)));
        let (sender, receiver) = (bind(&lab["host1"])?, bind(&lab["host2"])?);
        sender.connect(receiver.local_addr()?)?;
        receiver.set_read_timeout(Some(Duration::from_secs(20)))?;
        Ok(Self { sender, receiver, next: 0 })
    }

    /// Some datagrams have ECN marks, which make them another flow with a label of its own.
    fn send_burst(&mut self) -> Result<()> {
        let numbers = self.next..self.next + BURST;
        self.next += BURST;
        for number in numbers.clone() {
            set_ip_tos(
                &self.sender,
                if number % 17 == 0 { 3 } else { 2 * u8::from(number % 5 == 0) },
            )?;
            self.sender.send(&number.to_be_bytes())?;
        }
        for number in numbers {
            let mut payload = [0; 4];
            self.receiver.recv(&mut payload).with_context(|| format!("{number} was lost"))?;
            assert_eq!(u32::from_be_bytes(payload), number, "out of order");
        }
        Ok(())
    }
}
