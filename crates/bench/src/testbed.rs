//! The forwarders on the closed loop, each set up once on a rig of its own.

use anyhow::{Context, Result, bail};
use dataplane::rig::{Wire, XdpRouter};
use lab::{Member, wait_until};
use rustix::process::{Pid, getpid};
use shim_atm::Framing;

use crate::audit::{Audit, Receiver};
use crate::bare::BareSocket;
use crate::forwarder::{Case, Forwarder};
use crate::node::{LONG_LIFETIME, Node};
use crate::peers::Processes;
use crate::rig::{Frames, Rig, ifindex};
use crate::traffic::{Size, Workload};
use crate::{Cores, chain, firewall, routes};

/// What the nodes and links of a path are like.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Network {
    OneRoute,
    RouteForEachFlow,
    /// Each link has a queue for each core, and cutthru a worker.
    TwoQueues,
    Framing(Framing),
    /// A stateful firewall, which cutthru follows.
    Firewall,
}

/// The forwarders that have been started. One runs at a time.
pub(crate) struct Testbed {
    pub(crate) cores: Cores,
    instances: Vec<Instance>,
}

struct Instance {
    cases: Vec<(Case, Frames)>,
    // Before the rig, so that it ends while its namespace exists.
    backend: Backend,
    rig: Rig,
}

enum Backend {
    /// Linux, or a chain of cutthru processes: nothing but the rig's lab.
    Lab,
    Wires {
        _programs: Vec<Wire>,
    },
    Routers {
        _programs: Vec<XdpRouter>,
    },
    Node(Node),
    Socket(BareSocket),
    Processes(Processes),
}

impl Testbed {
    pub(crate) fn new(cores: Cores) -> Self {
        Self { cores, instances: Vec::new() }
    }

    /// One node, ready for each of the forwarder's jobs with up to this many flows.
    pub(crate) fn add_node(&mut self, forwarder: Forwarder, flows: usize) -> Result<()> {
        let rig = Rig::new(self.cores, 1, flows)?;
        if forwarder == Forwarder::CutthruBusyPoll {
            rig.defer_interrupts()?;
        }
        let backend = match forwarder.settings() {
            Some(settings) => Backend::Node(
                self.cores.on_forwarding(|| Node::start(&rig, settings, LONG_LIFETIME))?,
            ),
            None => Backend::other(&rig, forwarder)?,
        };
        let prepare = |&job| {
            let frames = match &backend {
                Backend::Node(node) => node.prepare(&rig, job, flows)?,
                _ => rig.plain_frames(),
            };
            Ok((Case { forwarder, job, nodes: 1 }, frames))
        };
        let cases = forwarder.jobs().iter().map(prepare).collect::<Result<_>>()?;
        self.add(Instance { cases, backend, rig })
    }

    /// A whole path, ready for up to this many flows.
    pub(crate) fn add_path(&mut self, case: Case, network: Network, flows: usize) -> Result<()> {
        let rig = match network {
            Network::TwoQueues => {
                Rig::with_queues(self.cores, self.cores.by_queue()?.into(), case.nodes, flows)?
            }
            _ => Rig::new(self.cores, case.nodes, flows)?,
        };
        let mut frames = rig.plain_frames();
        match network {
            Network::RouteForEachFlow => frames.destinations = routes::install(&rig, flows)?,
            Network::Firewall => firewall::install(&rig, &frames.stream, flows)?,
            _ => {}
        }
        let backend = match case.forwarder.settings() {
            Some(settings) => {
                let settings = format!("{settings}\n{}", network.settings());
                let control_cpu = network.control_cpu(self.cores);
                chain::start(&rig.lab, self.cores, control_cpu, &rig.cpus, &settings)?;
                if case.forwarder == Forwarder::CutthruOffload {
                    chain::wait_for_offload(&rig.lab)?;
                }
                if let Network::Framing(framing) = network {
                    chain::wait_for_framing(&rig.lab, framing)?;
                }
                chain::earn_labels(&rig, &frames, flows)?;
                warm_up(&rig, case, &frames, flows)?;
                Backend::Lab
            }
            None => Backend::other(&rig, case.forwarder)?,
        };
        self.add(Instance { cases: vec![(case, frames)], backend, rig })
    }

    /// The processes of which one forwards.
    pub(crate) fn processes(&self, case: Case) -> Result<Vec<Pid>> {
        let (Instance { backend, rig, .. }, _) = self.find(case)?;
        match backend {
            Backend::Processes(processes) => Ok(processes.pids()),
            Backend::Socket(_) => Ok(vec![getpid()]),
            _ => rig.lab.nodes().map(Member::pid).collect(),
        }
    }

    pub(crate) fn cases(&self) -> impl Iterator<Item = Case> {
        self.instances.iter().flat_map(|instance| &instance.cases).map(|(case, _)| *case)
    }

    /// Lets one forwarder run for a measurement, and checks that it did the work.
    pub(crate) fn with<T>(
        &self,
        case: Case,
        measure: impl FnOnce(&Rig, &Frames) -> Result<T>,
    ) -> Result<T> {
        let (Instance { backend, rig, .. }, frames) = self.find(case)?;
        let (audit, before) = (Audit::begin(&rig.lab, case)?, rig.arrived());
        backend.set_running(true)?;
        let result = measure(rig, frames);
        backend.set_running(false)?;
        let result = result?;
        audit.excuse_unjudged().finish(rig.arrived() - before, Receiver::Reflector)?;
        Ok(result)
    }

    fn find(&self, case: Case) -> Result<(&Instance, &Frames)> {
        let found = self.instances.iter().find_map(|instance| {
            let (_, frames) = instance.cases.iter().find(|(each, _)| *each == case)?;
            Some((instance, frames))
        });
        found.context("not started")
    }

    fn add(&mut self, instance: Instance) -> Result<()> {
        let (first, trial) = (instance.cases[0].0, Workload::new(Size::Small, 1));
        self.instances.push(instance);
        self.with(first, |rig, frames| {
            wait_until("its first frames", || {
                let before = rig.arrived();
                rig.start(frames, trial)?.finish();
                Ok(rig.arrived() > before)
            })
        })
    }
}

impl Network {
    /// Beside a firewall, the control thread makes system calls for each flow. On the loop's core,
    /// each of those would first serve the loop's softirq, and the flows would never be admitted.
    fn control_cpu(self, cores: Cores) -> usize {
        if self == Self::Firewall { cores.other } else { cores.forwarding }
    }

    /// What it adds to cutthru's configuration.
    fn settings(self) -> String {
        let on_both_ports = |line: &str| {
            ["eth1", "eth2"].map(|port| format!("[[port]]\nname = \"{port}\"\n{line}\n")).concat()
        };
        match self {
            Self::Framing(framing) => on_both_ports(&format!("framing = \"{framing}\"")),
            // An IFMP message from the other core would take the loop there.
            Self::Firewall => {
                format!("kernel-policy = \"follow\"\n{}", on_both_ports("ifmp = false"))
            }
            Self::OneRoute | Self::RouteForEachFlow | Self::TwoQueues => String::new(),
        }
    }
}

impl Backend {
    /// Starts a forwarder that is not cutthru.
    fn other(rig: &Rig, forwarder: Forwarder) -> Result<Self> {
        Ok(match forwarder {
            Forwarder::Linux => {
                // GRO makes the veth poll in batches, and able to take the reflector's frames.
                rig.lab.enable_gro()?;
                Self::Lab
            }
            Forwarder::XdpRouter => {
                Self::Routers { _programs: on_each_node(rig, |from, _| XdpRouter::attach(from))? }
            }
            Forwarder::BareXdp => Self::Wires { _programs: on_each_node(rig, Wire::to_port)? },
            Forwarder::BareAfXdp => Self::Socket(BareSocket::start(rig)?),
            Forwarder::Ovs => Self::Processes(Processes::ovs(rig)?),
            Forwarder::Testpmd => Self::Processes(Processes::testpmd(rig, false)?),
            Forwarder::TestpmdBusyPoll => Self::Processes(Processes::testpmd(rig, true)?),
            _ => bail!("it does not run on the closed loop"),
        })
    }

    fn set_running(&self, running: bool) -> Result<()> {
        match self {
            Self::Processes(processes) => processes.set_running(running)?,
            Self::Socket(socket) => socket.set_running(running),
            Self::Lab | Self::Wires { .. } | Self::Routers { .. } | Self::Node(_) => {}
        }
        Ok(())
    }
}

/// Turns the loop until cutthru has forwarded every flow as the case says. A flow's first labelled
/// packet looks up its route, and beside a firewall its first packets go to Linux.
fn warm_up(rig: &Rig, case: Case, frames: &Frames, flows: usize) -> Result<()> {
    let mut verdict = Ok(());
    let waited = wait_until("cutthru to take over every flow", || {
        let (audit, before) = (Audit::begin(&rig.lab, case)?, rig.arrived());
        let running = rig.start(frames, Workload::new(Size::Small, flows))?;
        running.wait_for_flows(flows)?;
        running.finish();
        verdict = audit.finish(rig.arrived() - before, Receiver::Reflector);
        Ok(verdict.is_ok())
    });
    waited.or_else(|error| verdict.and(Err(error)))
}

/// `attach` is given the indexes of the ports by which the loop enters and leaves a node.
fn on_each_node<T: Send>(rig: &Rig, attach: fn(u32, u32) -> std::io::Result<T>) -> Result<Vec<T>> {
    let on_node = |node: &Member| {
        let (from, to) = (ifindex(node, "eth1")?, ifindex(node, "eth2")?);
        node.namespace().enter(|| attach(from, to))
    };
    rig.lab.nodes().map(on_node).collect()
}
