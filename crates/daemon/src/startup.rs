//! Everything before the first turn of the loop. A failure here leaves the host as it was.

use std::collections::VecDeque;
use std::io::{Read, Write};
use std::os::unix::net::UnixStream;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};
use api::{Request, Socket};
use control::config::{Config, KernelPolicy, Poll, ZeroCopy};
use control::{Node, Options, Time};
use dataplane::PortId;
use dataplane::xdp::{Attachment, Dataplane, Settings};
use diagnostics::UsageError;
use linux::mirror::{Mirror, Solicitor};
use linux::privileges;
use linux::xdp_features::XdpFeatureMonitor;
use mio::Interest;
use shim_atm::ipv4;
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM, SIGTSTP};
use tracing::{info, warn};

use crate::clients::Clients;
use crate::crash_guard::CrashGuard;
use crate::interface_poller::{self, InterfacePoller};
use crate::memory::Peak;
use crate::metrics::Metrics;
use crate::policy_monitor::PolicyMonitor;
use crate::ports::{self, Attached, Ports};
use crate::slow_path::SlowPaths;
use crate::{Daemon, Extras, Parameters, Phase, Signals, Snapshots, wake_on};

pub(crate) fn start(parameters: Parameters, extras: Extras, socket: &Socket) -> Result<Daemon> {
    let config = load_config(&parameters, &extras)?;
    let interfaces = config.ports.iter().map(|port| interface_poller::find(&port.name, None));
    let interfaces = interfaces.collect::<Result<Vec<_>>>()?;
    check_cpus(&config)?;
    privileges::require()?;
    privileges::raise_limits();
    dataplane::sys::map_large_allocations();
    let mut policy_monitor = PolicyMonitor::check(&config)?;

    let poll = mio::Poll::new()?;
    let signals = catch_signals(poll.registry()).context("cannot catch signals")?;
    wait_for_previous_node(socket)?;
    let mut clients = Clients::listen(socket, poll.registry())?;
    let metrics =
        config.metrics.map(|address| Metrics::listen(address, poll.registry())).transpose()?;

    let origin = Instant::now();
    let specs = (0..).zip(&interfaces).map(|(id, interface)| ports::spec(PortId(id), interface));
    let mut dataplane = Dataplane::open_links(settings(&config, origin), specs.collect())?;
    wake_on(poll.registry(), &dataplane, Interest::READABLE)?;
    let claims = [ipv4::IFMP, ipv4::FANP].map(dataplane::sys::claim_ip_protocol);
    let claims =
        claims.into_iter().collect::<Result<_, _>>().context("cannot open a raw socket")?;
    let mut ports = Ports::new(claims);
    for ((id, port), interface) in (0..).map(PortId).zip(&config.ports).zip(&interfaces) {
        if dataplane.port(id).is_some_and(Attachment::hides_vlan_tags)
            && config.kernel_policy != KernelPolicy::Bypass
        {
            ports::check_hidden_tags(interface, interface.has_vlans()?)?;
        }
        let attached = Attached::connect(id, interface, &dataplane)?;
        ports.insert(id, port.clone()).adopt(interface.clone(), attached, poll.registry())?;
    }

    privileges::drop_the_rest(parameters.config.as_deref()).context("cannot drop capabilities")?;
    dataplane.start()?;
    let waker = Arc::new(mio::Waker::new(poll.registry(), mio::Token(0))?);
    let wake = move || drop(waker.wake());
    let mirror = Mirror::open(wake.clone()).context("cannot listen to netlink")?;
    wake_on(poll.registry(), &mirror, Interest::READABLE)?;
    let xdp_feature_monitor = config.offload.then(XdpFeatureMonitor::open).transpose();
    let xdp_feature_monitor = xdp_feature_monitor.context("cannot listen to netlink")?.flatten();
    if let Some(monitor) = &xdp_feature_monitor {
        wake_on(poll.registry(), monitor, Interest::READABLE)?;
    }
    policy_monitor.watch(poll.registry(), wake.clone())?;
    log_modes(&dataplane, &config);
    let options = Options { after_crash: clients.take_over(), ..Options::seeded(random_seed()) };
    let mut node = Node::new(&config, options);
    node.prove_links();
    Ok(Daemon {
        crash_guard: extras.crash_guard.then(CrashGuard::start).flatten(),
        node,
        parameters,
        extras,
        config,
        origin,
        phase: Phase::Loading,
        dataplane,
        mirror,
        ports,
        interface_poller: InterfacePoller::start(wake).context("cannot start a thread")?,
        solicitor: Solicitor::start().context("cannot start a thread")?,
        xdp_feature_monitor,
        catching_up_until: None,
        slow_paths: SlowPaths::default(),
        clients,
        metrics,
        policy_monitor,
        signals,
        poll,
        pending_reads: VecDeque::new(),
        snapshots: Snapshots::default(),
        next_heartbeat: Time::ZERO,
        log_budget: 0,
        peak: Peak::default(),
    })
}

pub(crate) fn load_config(parameters: &Parameters, extras: &Extras) -> Result<Config, UsageError> {
    let mut config = config::load(parameters.config.as_deref(), &parameters.ports)?;
    config.offload |= parameters.offload;
    for port in &mut config.ports {
        port.framing = extras.framing.unwrap_or(port.framing);
    }
    if extras.follow_kernel_policy {
        config.kernel_policy = KernelPolicy::Follow;
    } else if parameters.bypass_kernel_policy {
        config.kernel_policy = KernelPolicy::Bypass;
    }
    if config.ports.is_empty() {
        return Err(UsageError(
            "no ports; name them, as in `cutthru run eth1 eth2`, or list them in the file".into(),
        ));
    }
    Ok(config)
}

fn log_modes(dataplane: &Dataplane, config: &Config) {
    let ids = (0..).map(PortId).take(config.ports.len());
    ids.filter_map(|id| dataplane.port(id)).for_each(ports::log_modes);
    let layout = dataplane.layout();
    if dataplane.is_short_of_locked_memory() {
        warn!(
            "locked memory is short, so rings hold {} frames and bursts may be dropped; raise `ulimit -l`, or grant CAP_IPC_LOCK",
            layout.ring_size
        );
    }
    if !layout.zero_copy && !config.offload {
        info!(
            "every port copies its frames, so offload would be faster; run with --offload, or set `offload = true`"
        );
    }
}

fn check_cpus(config: &Config) -> Result<()> {
    use rustix::thread::{CpuSet, sched_getaffinity, sched_setaffinity};
    // Our own mask may be narrower than what we are allowed, so try each.
    let own = sched_getaffinity(None)?;
    for &cpu in &config.cpus {
        let mut only = CpuSet::new();
        only.set(cpu);
        if sched_setaffinity(None, &only).is_err() {
            bail!(UsageError(format!(
                "CPU {cpu} is not available here; change `cpus` (see `lscpu`)"
            )));
        }
    }
    Ok(sched_setaffinity(None, &own)?)
}

/// A node that has just been killed still takes connections. A live one answers; that one hangs up.
fn wait_for_previous_node(socket: &Socket) -> Result<()> {
    if let Ok(mut stream) = UnixStream::connect(socket.path()?) {
        stream.set_read_timeout(Some(Duration::from_secs(5)))?;
        let request = serde_json::to_string(&Request::Neighbors)? + "\n";
        let _ = stream.write_all(request.as_bytes()).and_then(|()| stream.read(&mut [0]));
    }
    Ok(())
}

fn settings(config: &Config, origin: Instant) -> Settings {
    let required = config.ports.iter().find(|port| port.zero_copy == ZeroCopy::Require);
    Settings {
        cpus: config.cpus.clone(),
        spin: config.poll == Poll::Spin,
        busy_poll: config.busy_poll,
        offload: config.offload,
        max_flows: config.max_flows,
        try_zero_copy: config.ports.iter().all(|port| port.zero_copy != ZeroCopy::Off),
        zero_copy_required_by: required.map(|port| port.name.clone()),
        origin,
    }
}

fn catch_signals(registry: &mio::Registry) -> std::io::Result<Signals> {
    let (wake, ring) = UnixStream::pair()?;
    wake.set_nonblocking(true)?;
    let [stop, reload, suspend] = Default::default();
    let signals = Signals { stop, reload, suspend, wake };
    for (signal, flag) in [
        (SIGINT, &signals.stop),
        (SIGTERM, &signals.stop),
        (SIGHUP, &signals.reload),
        (SIGTSTP, &signals.suspend),
    ] {
        signal_hook::flag::register(signal, flag.clone())?;
        signal_hook::low_level::pipe::register(signal, ring.try_clone()?)?;
    }
    wake_on(registry, &signals.wake, Interest::READABLE)?;
    Ok(signals)
}

/// ahash draws its keys from the operating system.
fn random_seed() -> u64 {
    ahash::RandomState::new().hash_one(())
}
