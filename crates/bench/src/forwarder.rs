//! What can be measured: the forwarders, their jobs, and the parts that each is in.

use std::fmt;

use anyhow::{Result, bail, ensure};
use clap::ValueEnum;
use diagnostics::UsageError;
use serde::Serialize;

use crate::peers::is_installed;
use crate::{Part, Plan};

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
    LinuxNoTso,
    XdpRouter,
    Ovs,
    Testpmd,
    TestpmdBusyPoll,
    BareAfXdp,
    BareXdp,
}

/// What a forwarder does with each frame.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum Job {
    Route,
    Push,
    Swap,
    Pop,
    /// From one port to the other, with no lookup.
    Forward,
    /// All that it takes to carry a datagram from one host to another.
    Path,
}

/// One row of the results.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
pub(crate) struct Case {
    pub(crate) forwarder: Forwarder,
    pub(crate) job: Job,
    /// How many nodes in a row run the forwarder.
    pub(crate) nodes: usize,
}

/// Of the forwarders in the plan's parts, those that it names, or else all that are installed.
/// `skipped` hears of the others.
pub(crate) fn chosen(plan: &Plan, skipped: &mut Vec<String>) -> Result<Vec<Forwarder>> {
    let all = || Forwarder::value_variants().iter().copied();
    let mut chosen = Vec::new();
    for forwarder in all().filter(|each| plan.only.is_empty() || plan.only.contains(each)) {
        if !plan.parts.iter().any(|&part| forwarder.is_in(part)) {
            continue;
        }
        let (programs, packages) = forwarder.needs();
        match programs.iter().all(|program| is_installed(program)) {
            true => chosen.push(forwarder),
            false if plan.only.is_empty() => {
                skipped.push(format!("{forwarder}: install {packages}"));
            }
            false => bail!("{forwarder} cannot be measured; install {packages}"),
        }
    }
    let compares = |&part: &Part| all().any(|forwarder| forwarder.is_in(part));
    ensure!(
        !chosen.is_empty() || !plan.parts.iter().all(compares),
        UsageError("those parts measure none of those forwarders; change --only or --parts".into())
    );
    ensure!(
        plan.parts != [Part::Framing] || plan.nodes.iter().any(|&nodes| nodes > 1),
        UsageError("a lone node sends no labels; give --nodes 2 or more for `framing`".into())
    );
    Ok(chosen)
}

impl Forwarder {
    /// The XDP router and bare XDP cannot reach an untouched host: its veth takes no redirects.
    pub(crate) fn is_in(self, part: Part) -> bool {
        let reaches_hosts = matches!(self, Self::Cutthru | Self::CutthruOffload | Self::Linux);
        match part {
            Part::Path | Part::TwoCores => {
                reaches_hosts || matches!(self, Self::XdpRouter | Self::BareXdp)
            }
            Part::Routes => reaches_hosts || self == Self::XdpRouter,
            Part::Payloads | Part::Framing => matches!(self, Self::Cutthru | Self::CutthruOffload),
            Part::Firewall => reaches_hosts,
            Part::UserTime => {
                matches!(self, Self::Cutthru | Self::Ovs | Self::Testpmd | Self::BareAfXdp)
            }
            Part::Tcp => reaches_hosts || self == Self::LinuxNoTso,
            Part::RoundTrip => reaches_hosts,
            Part::Rates | Part::Latency => !self.jobs().is_empty(),
            Part::Churn | Part::Setup | Part::Idle | Part::Memory => false,
        }
    }

    /// What a single node of it is measured at.
    pub(crate) fn jobs(self) -> &'static [Job] {
        match self {
            Self::Cutthru | Self::CutthruOffload => &[Job::Route, Job::Push, Job::Swap, Job::Pop],
            Self::CutthruBusyPoll => &[Job::Push, Job::Swap, Job::Pop],
            Self::CutthruSpinning => &[Job::Swap],
            Self::Linux | Self::XdpRouter | Self::Ovs => &[Job::Route],
            Self::Testpmd | Self::TestpmdBusyPoll | Self::BareAfXdp | Self::BareXdp => {
                &[Job::Forward]
            }
            Self::LinuxNoTso => &[],
        }
    }

    /// If it is cutthru, the top-level lines that it adds to the configuration.
    pub(crate) fn settings(self) -> Option<&'static str> {
        match self {
            Self::Cutthru => Some(""),
            Self::CutthruBusyPoll => Some("busy-poll = true"),
            Self::CutthruOffload => Some("offload = true"),
            Self::CutthruSpinning => Some("poll = \"spin\""),
            _ => None,
        }
    }

    pub(crate) fn is_cutthru(self) -> bool {
        self.settings().is_some()
    }

    /// The programs, and the Debian packages that have them.
    fn needs(self) -> (&'static [&'static str], &'static str) {
        match self {
            Self::Linux | Self::LinuxNoTso | Self::CutthruBusyPoll => (&["ethtool"], "ethtool"),
            Self::Ovs => (&["ovs-vswitchd"], "openvswitch-switch"),
            Self::Testpmd | Self::TestpmdBusyPoll => {
                (&["dpdk-testpmd", "ethtool"], "dpdk, dpdk-dev, librte-net-af-xdp23 and ethtool")
            }
            _ => (&[], ""),
        }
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
            Self::LinuxNoTso => "Linux TSO off",
            Self::XdpRouter => "XDP router",
            Self::Ovs => "OVS afxdp",
            Self::Testpmd => "testpmd",
            Self::TestpmdBusyPoll => "testpmd busy poll",
            Self::BareAfXdp => "bare AF_XDP",
            Self::BareXdp => "bare XDP",
        })
    }
}

impl Case {
    pub(crate) fn path(forwarder: Forwarder, nodes: usize) -> Self {
        Self { forwarder, job: Job::Path, nodes }
    }

    /// The job of one node, counted from the sender.
    pub(crate) fn job_at(self, position: usize) -> Job {
        match self.job {
            Job::Path if self.nodes == 1 => Job::Route,
            Job::Path if position == 0 => Job::Push,
            Job::Path if position + 1 == self.nodes => Job::Pop,
            Job::Path => Job::Swap,
            job => job,
        }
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
            Job::Path if self.nodes == 1 => ", 1 node",
            Job::Path => &format!(", {} nodes", self.nodes),
        };
        f.pad(&format!("{}{job}", self.forwarder))
    }
}
