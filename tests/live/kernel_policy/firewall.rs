//! A lab whose core is a stateful firewall, and traffic that shows what it lets through.

use std::io::ErrorKind;
use std::net::{SocketAddr, UdpSocket};
use std::time::{Duration, Instant};

use anyhow::Context;
use lab::Member;

use crate::support::*;

pub(super) const FOLLOW: &str = "kernel-policy = 'follow'\nkernel-mark = 0x10\n";

/// host1 is inside, and may open connections. host2 may only answer. The input chain does not stop IFMP.
pub(super) const STATEFUL: &str = "add table inet firewall {
    set blocked { type inet_service; };
    chain input { type filter hook input priority 0; policy drop; };
    chain early { type filter hook forward priority -1; udp dport @blocked drop; };
    chain forward {
        type filter hook forward priority 0; policy drop;
        ct state invalid counter drop;
        ct state established,related accept;
        iifname eth1 accept;
    };
}";

/// Routed by Linux alone, with every next hop resolved, and the core's firewall in place.
pub(super) fn firewalled(nodes: usize) -> Result<TestLab> {
    let lab = TestLab::new(Topology::chain(nodes))?;
    lab.enable_gro()?;
    super::ping(&lab["host1"], &lab["host2"])?;
    nft(&lab["core"], STATEFUL)?;
    Ok(lab)
}

/// Starts the core with `follow`, and any other node without it. `policy` is for all of them.
pub(super) fn start(lab: &TestLab, base: &str, policy: &str) -> Result<()> {
    for node in lab.nodes() {
        let follow = if node.name() == "core" { FOLLOW } else { "" };
        node.start(&format!("{base}{follow}{policy}"))?;
    }
    lab.wait_for_adjacencies()
}

pub(super) fn nft(node: &Member, commands: &str) -> Result<String> {
    node.namespace().run(&format!("nft {commands}"))
}

pub(super) fn assert_nothing_was_invalid(node: &Member) -> Result<()> {
    let rules = nft(node, "list chain inet firewall forward")?;
    assert!(rules.contains("invalid counter packets 0 "), "{rules}");
    Ok(())
}

/// `IpForwDatagrams`: the datagrams that Linux itself has forwarded, or at least routed.
pub(super) fn forwarded_by_linux(node: &Member) -> Result<u64> {
    let snmp = node.namespace().enter(|| std::fs::read_to_string("/proc/thread-self/net/snmp"))?;
    let mut lines = snmp.lines().map(str::split_whitespace);
    let mut columns = lines.next().context("no names")?.zip(lines.next().context("no values")?);
    Ok(columns.find(|(name, _)| *name == "ForwDatagrams").context("no such column")?.1.parse()?)
}

/// Repeats `traffic` until none of it goes through the node's Linux.
pub(super) fn until_taken_over(
    node: &Member,
    mut traffic: impl FnMut() -> Result<()>,
) -> Result<()> {
    wait_until("the node to take the traffic over from Linux", || {
        let before = forwarded_by_linux(node)?;
        traffic()?;
        Ok(forwarded_by_linux(node)? == before)
    })
}

/// Two UDP sockets, of which the first sends to the second.
pub(super) struct Path {
    pub(super) sender: UdpSocket,
    pub(super) receiver: UdpSocket,
}

impl Path {
    /// A datagram that has not come within this time counts as dropped.
    const SILENCE: Duration = Duration::from_millis(250);

    pub(super) fn new(from: &Member, to: &Member, port: u16) -> Result<Self> {
        let sender = from.namespace().enter(|| UdpSocket::bind((from.address(), 0)))?;
        let receiver = to.namespace().enter(|| UdpSocket::bind((to.address(), port)))?;
        Ok(Self { sender, receiver })
    }

    pub(super) fn reversed(&self) -> Result<Self> {
        Ok(Self { sender: self.receiver.try_clone()?, receiver: self.sender.try_clone()? })
    }

    pub(super) fn send(&self, payload: &[u8]) -> Result<()> {
        Ok(self.sender.send_to(payload, self.receiver.local_addr()?).map(drop)?)
    }

    /// The next datagram to arrive, and its source.
    pub(super) fn receive(&self, within: Duration) -> Result<Option<(Vec<u8>, SocketAddr)>> {
        let mut buffer = [0; 1 << 13];
        self.receiver.set_read_timeout(Some(within))?;
        match self.receiver.recv_from(&mut buffer) {
            Ok((len, source)) => Ok(Some((buffer[..len].to_vec(), source))),
            Err(error) if error.kind() == ErrorKind::WouldBlock => Ok(None),
            Err(error) => Err(error.into()),
        }
    }

    /// Sends datagrams one at a time. Each must arrive.
    pub(super) fn carry(&self, count: usize) -> Result<()> {
        (0..count).try_for_each(|_| {
            self.send(b"wanted")?;
            self.receive(Duration::from_secs(10))?.map(drop).context("a datagram was lost")
        })
    }

    pub(super) fn until_taken_over(&self, node: &Member) -> Result<()> {
        until_taken_over(node, || self.carry(10))
    }

    /// Waits until datagrams are dropped. None that is sent after a second may arrive.
    pub(super) fn until_cut(&self, cause: &str) -> Result<()> {
        let start = Instant::now();
        wait_until(&format!("`{cause}` to cut the flow"), || {
            let sent_after = start.elapsed();
            self.send(b"unwanted")?;
            let has_arrived = self.receive(Self::SILENCE)?.is_some();
            assert!(!has_arrived || sent_after < Duration::from_secs(1), "after `{cause}`");
            Ok(!has_arrived)
        })
    }
}
