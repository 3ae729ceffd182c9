//! The forwarders, each set up once on a rig of its own.

use std::fmt;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use clap::ValueEnum;
use dataplane::rig::Wire;
use lab::wait_until;
use serde::Serialize;

use crate::bare::BareSocket;
use crate::job::Job;
use crate::node::{LONG_LIFETIME, Node};
use crate::peers::{Processes, is_installed};
use crate::rig::{Frames, Rig, ifindex};
use crate::traffic::{Size, Workload};
use crate::{Cores, pin};

/// A program, in one configuration, whose forwarding can be measured.
#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum Forwarder {
    Cutthru,
    CutthruBusyPoll,
    CutthruOffload,
    #[value(skip)]
    CutthruSpinning,
    Linux,
    Ovs,
    Testpmd,
    TestpmdBusyPoll,
    BareAfXdp,
    BareXdp,
}

/// One row of the results.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
pub(crate) struct Case {
    pub(crate) forwarder: Forwarder,
    pub(crate) job: Job,
}

/// The forwarders that have been started. One runs at a time.
pub(crate) struct Testbed {
    pub(crate) cores: Cores,
    instances: Vec<Instance>,
}

struct Instance {
    forwarder: Forwarder,
    jobs: Vec<(Job, Frames)>,
    // Before the rig, so that it ends while its namespace exists.
    backend: Backend,
    rig: Rig,
}

enum Backend {
    Kernel { _program: Option<Wire> },
    Node(Node),
    Socket(BareSocket),
    Processes(Processes),
}

/// Those named, or else all that are installed. `skipped` hears of the others.
pub(crate) fn chosen(only: &[Forwarder], skipped: &mut Vec<String>) -> Result<Vec<Forwarder>> {
    let mut chosen = Vec::new();
    for &forwarder in
        Forwarder::value_variants().iter().filter(|each| only.is_empty() || only.contains(each))
    {
        let (programs, packages): (&[&str], _) = match forwarder {
            Forwarder::Linux | Forwarder::CutthruBusyPoll => (&["ethtool"], "ethtool"),
            Forwarder::Ovs => (&["ovs-vswitchd"], "openvswitch-switch"),
            Forwarder::Testpmd | Forwarder::TestpmdBusyPoll => {
                (&["dpdk-testpmd", "ethtool"], "dpdk, dpdk-dev, librte-net-af-xdp23 and ethtool")
            }
            _ => (&[], ""),
        };
        match programs.iter().all(|program| is_installed(program)) {
            true => chosen.push(forwarder),
            false if only.is_empty() => skipped.push(format!("{forwarder}: install {packages}")),
            false => bail!("{forwarder} cannot be measured; install {packages}"),
        }
    }
    Ok(chosen)
}

impl Testbed {
    pub(crate) fn new(cores: Cores) -> Self {
        Self { cores, instances: Vec::new() }
    }

    pub(crate) fn add(&mut self, forwarder: Forwarder, flows: usize) -> Result<()> {
        let rig = Rig::new(self.cores, flows)?;
        let node = |settings| {
            // A frame sent from another core takes the loop's softirq work there for a while, so
            // the node's control thread and its peer share the forwarding core too.
            pin(&[self.cores.forwarding])?;
            let node = Node::start(&rig, settings, LONG_LIFETIME);
            pin(&[self.cores.other])?;
            node.map(Backend::Node)
        };
        let backend = match forwarder {
            Forwarder::Cutthru => node("")?,
            Forwarder::CutthruBusyPoll => {
                rig.defer_interrupts().and_then(|()| node("busy-poll = true"))?
            }
            Forwarder::CutthruOffload => node("offload = true")?,
            Forwarder::CutthruSpinning => node("poll = \"spin\"")?,
            Forwarder::Linux => {
                // GRO makes the veth poll in batches, and able to take the reflector's frames.
                rig.dut().namespace().run("ethtool -K eth1 gro on")?;
                Backend::Kernel { _program: None }
            }
            Forwarder::Ovs => Backend::Processes(Processes::ovs(&rig)?),
            Forwarder::Testpmd => Backend::Processes(Processes::testpmd(&rig, false)?),
            Forwarder::TestpmdBusyPoll => Backend::Processes(Processes::testpmd(&rig, true)?),
            Forwarder::BareAfXdp => Backend::Socket(BareSocket::start(&rig)?),
            Forwarder::BareXdp => {
                let (from, to) = (ifindex(rig.dut(), "eth1")?, ifindex(rig.dut(), "eth2")?);
                Backend::Kernel {
                    _program: Some(rig.dut().namespace().enter(|| Wire::to_port(from, to))?),
                }
            }
        };
        let frames = |&job: &Job| match &backend {
            Backend::Node(node) => Ok((job, node.prepare(&rig, job, flows)?)),
            _ => Ok((job, rig.plain_frames())),
        };
        let jobs = forwarder.jobs().iter().map(frames).collect::<Result<_>>()?;
        self.instances.push(Instance { forwarder, jobs, backend, rig });

        let (first, trial) = (
            Case { forwarder, job: forwarder.jobs()[0] },
            Workload { size: Size::Small, flows: 1 },
        );
        self.with(first, |rig, frames| {
            wait_until("its first frames", || {
                Ok(rig.rate(frames, trial, Duration::from_millis(20))?.packets_per_second > 0.0)
            })
        })
    }

    pub(crate) fn cases(&self) -> impl Iterator<Item = Case> {
        let cases =
            |forwarder: Forwarder| forwarder.jobs().iter().map(move |&job| Case { forwarder, job });
        self.instances.iter().map(|instance| instance.forwarder).flat_map(cases)
    }

    /// Lets one forwarder run for a measurement.
    pub(crate) fn with<T>(
        &self,
        case: Case,
        measure: impl FnOnce(&Rig, &Frames) -> Result<T>,
    ) -> Result<T> {
        let instance = self
            .instances
            .iter()
            .find(|instance| instance.forwarder == case.forwarder)
            .context("not started")?;
        let (_, frames) =
            instance.jobs.iter().find(|(job, _)| *job == case.job).context("not prepared")?;
        let done_before = instance.work_done(case.job)?;
        instance.set_running(true)?;
        let result = measure(&instance.rig, frames);
        instance.set_running(false)?;
        if result.is_ok() && done_before.is_some() && instance.work_done(case.job)? == done_before {
            bail!("the node's counters show that it did no such work");
        }
        result
    }
}

impl Instance {
    fn set_running(&self, running: bool) -> Result<()> {
        match &self.backend {
            Backend::Processes(processes) => processes.set_running(running)?,
            Backend::Socket(socket) => socket.set_running(running),
            Backend::Kernel { .. } | Backend::Node(_) => {}
        }
        Ok(())
    }

    fn work_done(&self, job: Job) -> Result<Option<usize>> {
        let Backend::Node(node) = &self.backend else { return Ok(None) };
        let counter = match job {
            _ if self.forwarder == Forwarder::CutthruOffload => "offloaded",
            Job::Push => "pushed",
            Job::Swap => "swapped",
            Job::Pop => "popped",
            Job::Route | Job::Forward => "routed",
        };
        node.counters.get(counter).map(Some)
    }
}

impl Forwarder {
    fn jobs(self) -> &'static [Job] {
        match self {
            Self::Cutthru => &[Job::Route, Job::Push, Job::Swap, Job::Pop],
            Self::CutthruBusyPoll => &[Job::Push, Job::Swap, Job::Pop],
            Self::CutthruOffload | Self::CutthruSpinning => &[Job::Swap],
            Self::Linux | Self::Ovs => &[Job::Route],
            Self::Testpmd | Self::TestpmdBusyPoll | Self::BareAfXdp | Self::BareXdp => {
                &[Job::Forward]
            }
        }
    }

    pub(crate) fn is_cutthru(self) -> bool {
        matches!(
            self,
            Self::Cutthru | Self::CutthruBusyPoll | Self::CutthruOffload | Self::CutthruSpinning
        )
    }
}

impl fmt::Display for Forwarder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Cutthru => "cutthru",
            Self::CutthruBusyPoll => "cutthru busy poll",
            Self::CutthruOffload => "cutthru offload",
            Self::CutthruSpinning => "cutthru spinning",
            Self::Linux => "Linux",
            Self::Ovs => "OVS afxdp",
            Self::Testpmd => "testpmd",
            Self::TestpmdBusyPoll => "testpmd busy poll",
            Self::BareAfXdp => "bare AF_XDP",
            Self::BareXdp => "bare XDP",
        })
    }
}

impl fmt::Display for Case {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let job = match self.job {
            Job::Route => ", route",
            Job::Push => ", push",
            Job::Swap => ", swap",
            Job::Pop => ", pop",
            Job::Forward => "",
        };
        f.pad(&format!("{}{job}", self.forwarder))
    }
}
