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
pub enum Contender {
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
pub(crate) struct Entry {
    #[serde(rename = "forwarder")]
    pub(crate) contender: Contender,
    pub(crate) job: Job,
}

pub(crate) struct Field {
    pub(crate) cores: Cores,
    runners: Vec<Runner>,
}

struct Runner {
    contender: Contender,
    jobs: Vec<(Job, Frames)>,
    // Before the rig, so that it ends while its namespace exists.
    forwarder: Forwarder,
    rig: Rig,
}

enum Forwarder {
    Kernel { _program: Option<Wire> },
    Node(Node),
    Socket(BareSocket),
    Processes(Processes),
}

/// Those named, or else all that are installed. `skipped` hears of the others.
pub(crate) fn chosen(only: &[Contender], skipped: &mut Vec<String>) -> Result<Vec<Contender>> {
    let mut chosen = Vec::new();
    for &contender in
        Contender::value_variants().iter().filter(|each| only.is_empty() || only.contains(each))
    {
        let (programs, packages): (&[&str], _) = match contender {
            Contender::Linux | Contender::CutthruBusyPoll => (&["ethtool"], "ethtool"),
            Contender::Ovs => (&["ovs-vswitchd"], "openvswitch-switch"),
            Contender::Testpmd | Contender::TestpmdBusyPoll => {
                (&["dpdk-testpmd", "ethtool"], "dpdk, dpdk-dev, librte-net-af-xdp23 and ethtool")
            }
            _ => (&[], ""),
        };
        match programs.iter().all(|program| is_installed(program)) {
            true => chosen.push(contender),
            false if only.is_empty() => skipped.push(format!("{contender}: install {packages}")),
            false => bail!("{contender} cannot be measured; install {packages}"),
        }
    }
    Ok(chosen)
}

impl Field {
    pub(crate) fn new(cores: Cores) -> Self {
        Self { cores, runners: Vec::new() }
    }

    pub(crate) fn enter(&mut self, contender: Contender, flows: usize) -> Result<()> {
        let rig = Rig::new(self.cores, flows)?;
        let node = |settings| {
            // A frame sent from another core takes the loop's softirq work there for a while, so
            // the node's control thread and its peer share the forwarding core too.
            pin(&[self.cores.forwarding])?;
            let node = Node::start(&rig, settings, LONG_LIFETIME);
            pin(&[self.cores.other])?;
            node.map(Forwarder::Node)
        };
        let forwarder = match contender {
            Contender::Cutthru => node("")?,
            Contender::CutthruBusyPoll => {
                rig.defer_interrupts().and_then(|()| node("busy-poll = true"))?
            }
            Contender::CutthruOffload => node("offload = true")?,
            Contender::CutthruSpinning => node("poll = \"spin\"")?,
            Contender::Linux => {
                // GRO makes the veth poll in batches, and able to take the reflector's frames.
                rig.dut().namespace().run("ethtool -K eth1 gro on")?;
                Forwarder::Kernel { _program: None }
            }
            Contender::Ovs => Forwarder::Processes(Processes::ovs(&rig)?),
            Contender::Testpmd => Forwarder::Processes(Processes::testpmd(&rig, false)?),
            Contender::TestpmdBusyPoll => Forwarder::Processes(Processes::testpmd(&rig, true)?),
            Contender::BareAfXdp => Forwarder::Socket(BareSocket::start(&rig)?),
            Contender::BareXdp => {
                let (from, to) = (ifindex(rig.dut(), "eth1")?, ifindex(rig.dut(), "eth2")?);
                Forwarder::Kernel {
                    _program: Some(rig.dut().namespace().enter(|| Wire::to_port(from, to))?),
                }
            }
        };
        let frames = |&job: &Job| match &forwarder {
            Forwarder::Node(node) => Ok((job, node.prepare(&rig, job, flows)?)),
            _ => Ok((job, rig.plain_frames())),
        };
        let jobs = contender.jobs().iter().map(frames).collect::<Result<_>>()?;
        self.runners.push(Runner { contender, jobs, forwarder, rig });

        let (first, trial) = (
            Entry { contender, job: contender.jobs()[0] },
            Workload { size: Size::Small, flows: 1 },
        );
        self.with(first, |rig, frames| {
            wait_until("its first frames", || {
                Ok(rig.rate(frames, trial, Duration::from_millis(20))?.packets_per_second > 0.0)
            })
        })
    }

    pub(crate) fn entries(&self) -> impl Iterator<Item = Entry> {
        let entries = |contender: Contender| {
            contender.jobs().iter().map(move |&job| Entry { contender, job })
        };
        self.runners.iter().map(|runner| runner.contender).flat_map(entries)
    }

    /// Lets one forwarder run for a measurement.
    pub(crate) fn with<T>(
        &self,
        entry: Entry,
        measure: impl FnOnce(&Rig, &Frames) -> Result<T>,
    ) -> Result<T> {
        let runner = self
            .runners
            .iter()
            .find(|runner| runner.contender == entry.contender)
            .context("not started")?;
        let (_, frames) =
            runner.jobs.iter().find(|(job, _)| *job == entry.job).context("not prepared")?;
        let done_before = runner.work_done(entry.job)?;
        runner.set_running(true)?;
        let result = measure(&runner.rig, frames);
        runner.set_running(false)?;
        if result.is_ok() && done_before.is_some() && runner.work_done(entry.job)? == done_before {
            bail!("the node's counters show that it did no such work");
        }
        result
    }
}

impl Runner {
    fn set_running(&self, running: bool) -> Result<()> {
        match &self.forwarder {
            Forwarder::Processes(processes) => processes.set_running(running)?,
            Forwarder::Socket(socket) => socket.set_running(running),
            Forwarder::Kernel { .. } | Forwarder::Node(_) => {}
        }
        Ok(())
    }

    fn work_done(&self, job: Job) -> Result<Option<usize>> {
        let Forwarder::Node(node) = &self.forwarder else { return Ok(None) };
        let counter = match job {
            _ if self.contender == Contender::CutthruOffload => "offloaded",
            Job::Push => "pushed",
            Job::Swap => "swapped",
            Job::Pop => "popped",
            Job::Route | Job::Forward => "routed",
        };
        node.counters.get(counter).map(Some)
    }
}

impl Contender {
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

impl fmt::Display for Contender {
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

impl fmt::Display for Entry {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let job = match self.job {
            Job::Route => ", route",
            Job::Push => ", push",
            Job::Swap => ", swap",
            Job::Pop => ", pop",
            Job::Forward => "",
        };
        f.pad(&format!("{}{job}", self.contender))
    }
}
