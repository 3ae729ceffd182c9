//! What the nodes say during a run: their counters at each interval, and their monitor streams.

use std::collections::BTreeMap;
use std::sync::mpsc::{self, Receiver, Sender};
use std::sync::{Arc, Weak};
use std::thread;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use anyhow::{Context, Result};
use api::{Answer, Direction, MonitorEvent, MonitorRow, Request, Socket, Status};
use config::scenario::Scenario;

use super::snmp::Snmp;
use crate::{Lab, Member};

/// The pause between tries to follow a node that has ended.
const RETRY: Duration = Duration::from_millis(20);

pub(super) struct Nodes {
    nodes: Vec<Node>,
    /// Each event of a monitor, with the index of its node.
    events: Receiver<(usize, MonitorRow)>,
    /// What has been read since the last sample.
    pending: Sample,
    /// Some node has had as many flows as its `max-flows` allows.
    is_full: bool,
    /// The monitors' threads end once this is gone, and their nodes too.
    _watching: Arc<()>,
}

struct Node {
    name: String,
    /// A node that is starting would keep a question waiting, and so delay the sample.
    is_running: bool,
    socket: Socket,
    snmp: Snmp,
    /// Its packets count toward the share that is switched.
    is_inner: bool,
    /// At the last sample: cutthru's counts, and the packets that Linux had forwarded.
    by_cutthru: Forwarded,
    by_linux: u64,
}

/// The packets that nodes forwarded, and those among them that were switched.
#[derive(Clone, Copy, Default)]
pub(super) struct Forwarded {
    pub(super) all: u64,
    pub(super) switched: u64,
}

#[derive(Clone, Copy, Default)]
pub(super) struct Sample {
    /// By the inner nodes, since the last sample.
    pub(super) forwarded: Forwarded,
    /// The most that any node has handed out on one link.
    pub(super) labels: usize,
}

/// Times are in seconds from the start of the run, and ascending.
#[derive(Default)]
pub(super) struct SetUps {
    /// For each node and port, when each of its labels was handed out.
    pub(super) by_link: BTreeMap<(usize, String), Vec<f64>>,
    /// When each label's first packet came, and how long that was after its flow had earned it.
    pub(super) waits: Vec<(f64, f64)>,
}

impl Nodes {
    /// Returns once the monitor of every node is listening, if they are `running`.
    pub(super) fn watch(lab: &Lab, scenario: &Scenario, running: bool) -> Result<Self> {
        let is_end =
            |host: &String| scenario.traffic.iter().any(|t| [&t.from, &t.to].contains(&host));
        let is_inner =
            |node: &Member| !node.ports().iter().flat_map(|port| &port.peers).any(is_end);
        let has_inner = lab.nodes().any(is_inner);
        let ((sender, events), watching) = (mpsc::channel(), Arc::new(()));
        let mut nodes = Vec::new();
        for (index, node) in lab.nodes().enumerate() {
            let socket =
                Socket { given: Some(node.namespace().enter(|| Socket::default().path())?) };
            if running {
                let context = || format!("cannot monitor {}", node.name());
                let mut stream = socket.ask(&Request::Monitor).with_context(context)?;
                stream.next().transpose().with_context(context)?;
                let (socket, sender, watching) =
                    (socket.clone(), sender.clone(), Arc::downgrade(&watching));
                thread::spawn(move || follow(index, stream, &socket, &sender, &watching));
            }
            nodes.push(Node {
                name: node.name().to_owned(),
                is_running: running,
                socket,
                snmp: Snmp::open(node)?,
                is_inner: is_inner(node) || !has_inner,
                by_cutthru: Forwarded::default(),
                by_linux: 0,
            });
        }
        let mut nodes =
            Self { nodes, events, pending: Sample::default(), is_full: false, _watching: watching };
        nodes.sample()?;
        Ok(nodes)
    }

    pub(super) fn sample(&mut self) -> Result<Sample> {
        self.read()?;
        Ok(std::mem::take(&mut self.pending))
    }

    /// Call this before a node ends, since its counts go with its process, and after it has started.
    pub(super) fn set_running(&mut self, name: &str, is_running: bool) -> Result<()> {
        self.read()?;
        for node in self.nodes.iter_mut().filter(|node| node.name == name) {
            (node.is_running, node.by_cutthru) = (is_running, Forwarded::default());
        }
        Ok(())
    }

    /// Adds to the next sample.
    fn read(&mut self) -> Result<()> {
        let sample = &mut self.pending;
        for node in &mut self.nodes {
            let ask = || node.socket.ask_one::<Status>(&Request::Status).ok();
            let status = node.is_running.then(ask).flatten();
            let count = |name| status.as_ref().and_then(|status| status.counter(name));
            self.is_full |= count("flows_over_limit").max(count("flows_evicted")) > Some(0);
            let links = status.iter().flat_map(|status| &status.neighbors);
            sample.labels = links.filter_map(|link| link.labels_in).fold(sample.labels, usize::max);
            if node.is_inner {
                let Forwarded { all, switched } = node.forwarded_since(status.as_ref())?;
                sample.forwarded.all += all;
                sample.forwarded.switched += switched;
            }
        }
        Ok(())
    }

    pub(super) fn finish(&self, start: SystemTime, warnings: &mut Vec<String>) -> SetUps {
        let start = start.duration_since(UNIX_EPOCH).unwrap_or_default().as_secs_f64();
        let (mut set_ups, mut missed) = (SetUps::default(), 0);
        for (node, MonitorRow { time, event }) in self.events.try_iter() {
            let time = (time - start).max(0.0);
            match event {
                MonitorEvent::FlowUp(flow) if flow.direction == Direction::In => {
                    set_ups.by_link.entry((node, flow.port)).or_default().push(time);
                }
                MonitorEvent::FlowFirstPacket { setup, .. } => set_ups.waits.push((time, setup)),
                MonitorEvent::Missed { count } => missed += count,
                _ => {}
            }
        }
        set_ups.by_link.values_mut().for_each(|times| times.sort_by(f64::total_cmp));
        set_ups.waits.sort_by(|a, b| a.0.total_cmp(&b.0));
        if self.is_full {
            warnings.push("a node reached its `max-flows`; to raise it, use [config]".to_owned());
        }
        if missed > 0 {
            warnings
                .push(format!("{missed} events came too fast to count, so set-ups are too few"));
        }
        set_ups
    }
}

impl Node {
    fn forwarded_since(&mut self, status: Option<&Status>) -> Result<Forwarded> {
        let by_linux = self.snmp.read("Ip", "ForwDatagrams")?;
        let mut forwarded = Forwarded { all: by_linux - self.by_linux, switched: 0 };
        self.by_linux = by_linux;
        let Some(status) = status else { return Ok(forwarded) };
        let now = Forwarded {
            all: status.ports.iter().map(|port| port.tx_packets).sum(),
            switched: status.counter("swapped").unwrap_or(0),
        };
        let before = std::mem::replace(&mut self.by_cutthru, now);
        forwarded.switched = now.switched.saturating_sub(before.switched);
        // A packet is counted as swapped a moment before it is counted as sent.
        forwarded.all += now.all.saturating_sub(before.all).max(forwarded.switched);
        Ok(forwarded)
    }
}

/// Passes on the events of a node, and of each that is started in its place.
fn follow(
    node: usize,
    first: Answer<MonitorRow>,
    socket: &Socket,
    events: &Sender<(usize, MonitorRow)>,
    watching: &Weak<()>,
) {
    let mut stream = Some(first);
    while watching.strong_count() > 0 {
        for row in stream.into_iter().flatten().flatten() {
            // Nobody is left to tell once the run is over.
            let _ = events.send((node, row));
        }
        thread::sleep(RETRY);
        stream =
            (watching.strong_count() > 0).then(|| socket.ask(&Request::Monitor).ok()).flatten();
    }
}
