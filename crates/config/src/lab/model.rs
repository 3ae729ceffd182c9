//! All that a valid lab file says. Links go by their index, and times are in seconds.

use std::collections::BTreeMap;
use std::path::PathBuf;

use control::config::Config;

use super::layers::{self, Layers, Overrides};
use super::network::{LabFile, Routing};
use crate::Fault;

const DEFAULT_SECONDS: f64 = 10.0;
const DEFAULT_MTU: u16 = 1500;

/// A network, how it is set up, and what happens in it during an experiment.
#[derive(Clone, Debug)]
pub struct Scenario {
    pub network: LabFile,
    /// One for each of the network's links.
    pub links: Vec<LinkSettings>,
    pub commands: Vec<StartupCommand>,
    pub seconds: f64,
    pub seed: u64,
    pub traffic: Vec<Traffic>,
    /// In order of time.
    pub events: Vec<Event>,
    /// At least one.
    pub variants: Vec<Variant>,
    pub(super) layers: Layers,
}

/// The units are those of `lab link`, and zero means that a fault is absent.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct LinkSettings {
    pub mtu: u16,
    pub loss: f64,
    pub delay: f64,
    pub rate: f64,
}

/// A shell command that runs on these members before cutthru starts.
#[derive(Clone, Debug)]
pub struct StartupCommand {
    pub members: Vec<String>,
    pub line: String,
}

/// What one host sends to another.
#[derive(Clone, Debug)]
pub struct Traffic {
    pub from: String,
    pub to: String,
    pub begin: f64,
    pub end: f64,
    pub kind: TrafficKind,
}

#[derive(Clone, Debug)]
pub enum TrafficKind {
    /// Datagrams of `size` bytes at even intervals, each on one of `flows` flows at random.
    Udp { packets_per_second: f64, flows: u16, size: u16 },
    /// Connections that arrive as a Poisson process, and whose sizes follow a Pareto distribution.
    Tcp { connections_per_second: f64, mean_size: f64, shape: f64 },
    /// The datagrams of a capture, at its own pace. `place` is `FILE:LINE` of the lab file.
    Capture { file: PathBuf, place: String },
}

#[derive(Clone, Debug)]
pub struct Event {
    pub at: f64,
    pub change: Change,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Change {
    Cut(usize),
    Mend(usize),
    Kill(String),
    Stop(String),
    Start(String),
}

/// One way to run the experiment.
#[derive(Clone, Debug)]
pub struct Variant {
    pub name: String,
    /// No node runs cutthru.
    pub linux: bool,
    pub(super) layers: Layers,
}

/// The text of a node's configuration file, and what it says.
#[derive(Clone, Debug)]
pub struct NodeConfiguration {
    pub text: String,
    pub settings: Config,
}

impl Scenario {
    /// A network with every default, and no experiment. The caller vouches for the names.
    pub fn plain(hosts: Vec<String>, nodes: Vec<String>, links: Vec<Vec<String>>) -> Self {
        Self::of(LabFile { hosts, nodes, links, routing: Routing::Static })
    }

    pub(super) fn of(network: LabFile) -> Self {
        let sound = LinkSettings { mtu: DEFAULT_MTU, loss: 0.0, delay: 0.0, rate: 0.0 };
        let name = "cutthru".to_owned();
        Self {
            links: vec![sound; network.links.len()],
            network,
            commands: Vec::new(),
            seconds: DEFAULT_SECONDS,
            seed: 0,
            traffic: Vec::new(),
            events: Vec::new(),
            variants: vec![Variant { name, linux: false, layers: Layers::default() }],
            layers: Layers::default(),
        }
    }

    /// Each node's configuration, by the node's name.
    pub fn configurations(
        &self,
        variant: Option<&Variant>,
        overrides: &Overrides,
    ) -> Result<BTreeMap<String, NodeConfiguration>, Fault> {
        let of_node = |node: &String| {
            let layers = variant.map(|variant| &variant.layers);
            let merged = layers::merge(&self.network, node, &self.layers, layers, overrides);
            let text = overrides.text_of(&merged);
            let settings = crate::parse_with_ports(&text, &self.network.ports(node));
            let settings = settings.map_err(|fault| Fault {
                line: None,
                message: format!("in the configuration of {node}, {fault}"),
            })?;
            Ok((node.clone(), NodeConfiguration { text, settings }))
        };
        self.network.nodes.iter().map(of_node).collect()
    }

    /// Makes the experiment last `seconds`. Each time in it keeps its share of the whole.
    pub fn stretch_to(&mut self, seconds: f64) {
        let factor = seconds / self.seconds;
        self.seconds = seconds;
        self.events.iter_mut().for_each(|event| event.at *= factor);
        for traffic in &mut self.traffic {
            (traffic.begin, traffic.end) = (traffic.begin * factor, traffic.end * factor);
        }
    }

    /// As in `cut upper-east`.
    pub fn describe(&self, change: &Change) -> String {
        match change {
            Change::Cut(link) => format!("cut {}", self.network.links[*link].join("-")),
            Change::Mend(link) => format!("mend {}", self.network.links[*link].join("-")),
            Change::Kill(node) => format!("kill {node}"),
            Change::Stop(node) => format!("stop {node}"),
            Change::Start(node) => format!("start {node}"),
        }
    }
}
