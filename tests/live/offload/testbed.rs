//! A real dataplane without a control plane: a test gives the commands, and sees all that follows.

use std::collections::{BTreeMap, BTreeSet, HashSet};
use std::os::unix::net::UnixDatagram;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use dataplane::xdp::{Answer, Dataplane, LinkFacts, PortSpec, Settings, Snapshot};
use dataplane::{Command, Counter, PortId, Report, Usage, UsageKey};
use lab::Lab;
use rustix::net::netdevice::name_to_index;
use shim_atm::{Mac, ethernet};

use crate::support::{PROGRAM, Topology, Wire};

pub(super) const PORTS: u8 = 4;
/// XDP may not redirect to this port, so a worker sends its frames.
const RELAYED: PortId = PortId(3);
/// This port alone has no `sfl`.
const WITHOUT_SFL: PortId = PortId(0);
/// An EtherType for local experiments, which both programs leave to Linux.
const EXPERIMENTAL: u16 = 0x88B6;
const TIMEOUT: Duration = Duration::from_secs(60);

/// Commands, and then frames that arrive on one port.
#[derive(Clone, Debug, Default)]
pub(super) struct Round {
    pub(super) commands: Vec<Command>,
    pub(super) port: PortId,
    pub(super) frames: Vec<Vec<u8>>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Exit {
    Port(u8),
    Kernel,
}

/// All that a round led to.
#[derive(Debug, Default)]
pub(super) struct Observed {
    /// Sorted, since multicast may fall behind.
    pub(super) frames: Vec<(Exit, Vec<u8>)>,
    /// Those that moved, and by how much.
    pub(super) counters: BTreeMap<&'static str, u64>,
    /// By port: the frames received, and the frames and bytes sent, since the start.
    pub(super) traffic: Vec<(u64, Usage)>,
    pub(super) readings: Vec<Usage>,
    /// Less the reports whose repeats depend on the clock: see [`Testbed::note`].
    pub(super) reports: BTreeSet<String>,
}

struct Testbed {
    dataplane: Dataplane,
    /// The far end of each port.
    wires: Vec<Wire>,
    /// For each port: what XDP passes to Linux, and what a worker does.
    to_kernel: Vec<[Wire; 2]>,
    last: Snapshot,
    reported: HashSet<String>,
    observed: Observed,
}

pub(super) fn port_mac(port: PortId) -> Mac {
    topology().ports("node")[port.index()].mac
}

/// What forwards a testbed's frames.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Forwarder {
    Engine,
    XdpForVeth,
    XdpForNic,
}

/// Plays the rounds on a new node.
pub(super) fn play(rounds: &[Round], forwarder: Forwarder) -> Result<Vec<Observed>> {
    let lab = Lab::build(topology(), PROGRAM.as_ref())?;
    lab.enable_gro()?;
    // Linux itself must send nothing.
    for member in lab.members() {
        let _ = member.namespace().sysctl("ipv6/conf/all/disable_ipv6", "1");
        let _ = member.namespace().sysctl("ipv6/conf/default/disable_ipv6", "1");
        member.namespace().sysctl("ipv4/ip_forward", "0")?;
        member.namespace().ip("address flush scope global")?;
    }
    lab["node"].namespace().enter(|| {
        let mut testbed = Testbed::open(&lab, forwarder)?;
        rounds.iter().map(|round| testbed.play(round)).collect::<Result<_>>()
    })
}

fn topology() -> Topology {
    Topology::new(&["tester"], &["node"], &[&["tester", "node"][..]; PORTS as usize])
}

impl Testbed {
    fn open(lab: &Lab, forwarder: Forwarder) -> Result<Self> {
        let (node, tester) = (&lab["node"], &lab["tester"]);
        let any_socket = UnixDatagram::unbound()?;
        let mut specs = Vec::new();
        for (id, port) in (0..).map(PortId).zip(node.ports()) {
            let ifindex = name_to_index(&any_socket, &port.name)?;
            let link =
                LinkFacts { poses_as_nic: forwarder == Forwarder::XdpForNic, ..<_>::default() };
            specs.push((PortSpec { id, name: port.name.clone(), ifindex, mtu: 1500 }, link));
        }
        let settings = Settings {
            cpus: Vec::new(),
            spin: false,
            busy_poll: false,
            offload: forwarder != Forwarder::Engine,
            max_flows: 1 << 16,
            try_zero_copy: false,
            zero_copy_required_by: None,
            origin: Instant::now(),
        };
        let mut dataplane = Dataplane::open_links(settings, specs)?;
        dataplane.start()?;
        let (mut wires, mut to_kernel) = (Vec::new(), Vec::new());
        for (id, far_end) in (0..).map(PortId).zip(tester.ports()) {
            dataplane.set_takes_redirects(id, id != RELAYED);
            let port = dataplane.port(id).expect("it is attached");
            assert_eq!(port.hides_vlan_tags(), forwarder == Forwarder::XdpForNic);
            port.set_sfl(id != WITHOUT_SFL);
            port.set_active(true);
            node.namespace().ip(&format!("link set {} up", port.tap.name()))?;
            let open = |name| Wire::open(node.namespace(), name);
            to_kernel.push([open(&port.name)?, open(port.tap.name())?]);
            wires.push(Wire::open(tester.namespace(), &far_end.name)?);
        }
        let (last, reported, observed) = Default::default();
        Ok(Self { dataplane, wires, to_kernel, last, reported, observed })
    }

    fn play(&mut self, round: &Round) -> Result<Observed> {
        round.commands.iter().for_each(|command| self.dataplane.send(command.clone()));
        self.snapshot()?;
        round.frames.iter().try_for_each(|frame| self.wires[round.port.index()].send(frame))?;
        self.wait_until_handled(round.port)?;

        let now = self.snapshot()?;
        for port in 0..PORTS {
            let [before, after] = [&self.last, &now].map(|counts| counts.ports[usize::from(port)]);
            let mut missing = after.sent.packets - before.sent.packets;
            spin("a frame that was counted as sent", || {
                for frame in self.wires[usize::from(port)].drain()? {
                    missing = missing.saturating_sub(1);
                    self.observed.frames.push((Exit::Port(port), frame));
                }
                Ok(missing == 0)
            })?;
            self.observed.traffic.push((after.received.packets, after.sent));
        }
        let moved = |(counter, count): (Counter, u64)| {
            (counter.name(), count - self.last.counters[counter])
        };
        self.observed.counters = now.counters.iter().map(moved).filter(|&(_, by)| by > 0).collect();
        self.observed.frames.sort();
        self.last = now;
        Ok(std::mem::take(&mut self.observed))
    }

    /// Sends a frame that XDP hands to Linux after all that came before, and then asks the workers.
    fn wait_until_handled(&mut self, port: PortId) -> Result<()> {
        let link = |ether_type| ethernet::header(port_mac(port), Mac([2; 6]), ether_type);
        let marker = [&link(EXPERIMENTAL)[..], &[0; 20]].concat();
        self.wires[port.index()].send(&marker)?;
        spin("XDP to end a round", || {
            let frames = self.to_kernel[port.index()][0].drain()?;
            let has_ended = frames.contains(&marker);
            let others = frames.into_iter().filter(|frame| *frame != marker);
            self.observed.frames.extend(others.map(|frame| (Exit::Kernel, frame)));
            Ok(has_ended)
        })?;
        // The workers forward what is in their rings before they answer this.
        let readings = self.observed.readings.len();
        self.dataplane.send(Command::Read(UsageKey::SflReceived(port, 0)));
        self.snapshot()?;
        self.observed.readings.truncate(readings);
        let by_worker = self.to_kernel[port.index()][1].drain()?;
        self.observed.frames.extend(by_worker.into_iter().map(|frame| (Exit::Kernel, frame)));
        Ok(())
    }

    /// Keeps a flow's or a host pair's first report alone, and none of an unusable label, since the
    /// clock limits their rates. Both paths leave the last kind to a worker. A Type 0 label is
    /// in XDP and in the workers, and each reports its first use.
    fn note(observed: &mut Observed, reported: &mut HashSet<String>, report: Report) {
        let (text, may_repeat) = match report {
            Report::UnusableLabel { .. } => return,
            Report::PathWanted { source, destination, .. } => {
                (format!("{source} to {destination}?"), false)
            }
            _ => (format!("{report:?}"), matches!(report, Report::NeighbourUsed(_))),
        };
        if may_repeat || reported.insert(text.clone()) {
            observed.reports.insert(text);
        }
    }

    /// Once it comes, the workers have applied every command.
    fn snapshot(&mut self) -> Result<Snapshot> {
        self.dataplane.request_snapshot();
        let mut found = None;
        spin("a snapshot", || {
            self.dataplane.before_sleep();
            self.dataplane.after_sleep(1000);
            while let Some(answer) = self.dataplane.poll() {
                match answer {
                    Answer::Snapshot(snapshot) => found = Some(*snapshot),
                    Answer::Reading(reading) => self.observed.readings.push(reading.usage),
                    Answer::Report(report) => {
                        Self::note(&mut self.observed, &mut self.reported, report)
                    }
                    Answer::Drained { .. } => {}
                }
            }
            Ok(found.is_some())
        })?;
        Ok(found.expect("the wait has ended"))
    }
}

/// As `wait_until`, whose pauses are too long for thousands of waits.
fn spin(what: &str, mut condition: impl FnMut() -> Result<bool>) -> Result<()> {
    let start = Instant::now();
    while !condition()? {
        ensure!(start.elapsed() < TIMEOUT, "timed out waiting for {what}");
        std::thread::sleep(Duration::from_micros(50));
    }
    Ok(())
}
