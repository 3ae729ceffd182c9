//! A running node: the control thread.
//!
//! It owns the [`Node`], and carries what the node reads and writes: netlink, each port's packet
//! socket, the workers' queues, and the control socket. Every source is read a bounded amount in
//! each turn of one loop, so none can starve the others. It never waits for the kernel's RTNL lock:
//! helper threads do.
//!
//! ```
//! // With ports to switch between, this would return only when the node stops.
//! let refusal = daemon::run(daemon::Parameters::default(), &api::Socket::default()).unwrap_err();
//! assert!(refusal.to_string().starts_with("no ports"));
//! ```

#![forbid(unsafe_code)]

mod blocking;
mod clients;
mod connection;
mod crash_guard;
mod events;
mod explain;
mod interface_poller;
mod job;
mod link_framing;
mod listing;
mod measurements;
mod memory;
mod metrics;
mod monitor;
mod multipath;
mod pacing;
mod policy_monitor;
mod ports;
mod protocol_filter;
mod protocol_socket;
mod reload;
mod requests;
mod slow_path;
mod startup;
mod status;
mod tracing_job;

use std::collections::VecDeque;
use std::io::Read;
use std::os::unix::net::UnixStream;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};
use api::Socket;
use control::config::Config;
use control::{FlowEntry, Node, Time};
use dataplane::xdp::{Answer, Dataplane, Snapshot};
use dataplane::{PortId, UsageKey};
use linux::mirror::{Mirror, Solicitor};
use linux::xdp_features::XdpFeatureMonitor;
use sd_notify::NotifyState;
use shim_atm::Framing;
use tracing::{info, warn};

use self::clients::{ClientId, Clients};
use self::crash_guard::CrashGuard;
#[doc(hidden)]
pub use self::crash_guard::{is_crash_guard, run_crash_guard};
use self::interface_poller::InterfacePoller;
use self::memory::Peak;
use self::metrics::Metrics;
use self::pacing::Pacer;
use self::policy_monitor::PolicyMonitor;
use self::ports::Ports;
use self::slow_path::SlowPaths;

const HEARTBEAT: Duration = Duration::from_secs(1);
/// Heartbeats that a worker may leave unanswered. Counting them, and not the time, forgives a
/// process that was stopped as a whole.
const MISSED_HEARTBEATS: u32 = 3;
/// Replies, and reports, taken from each worker in one turn.
const ANSWER_LIMIT: usize = 4096;
/// After a message to a peer or from it, frames that it overtook are still on their way.
const DRAIN_TIME: Duration = Duration::from_millis(50);
/// How long a client waits for us to catch up with a change that Linux has reported, so that `show`
/// after `ip` has it.
const CATCH_UP_TIMEOUT: Duration = Duration::from_millis(250);

/// What a node is started with.
#[derive(Debug, Default)]
pub struct Parameters {
    /// Interfaces to switch between, besides those in the file.
    pub ports: Vec<String>,
    /// The configuration file, which a reload reads again.
    pub config: Option<PathBuf>,
    /// Forward in XDP, whatever the file says.
    pub offload: bool,
    /// Start even though forwarded traffic will bypass the kernel's policy.
    pub bypass_kernel_policy: bool,
}

/// What the `cutthru` program starts a node with, besides the [`Parameters`].
#[doc(hidden)]
#[derive(Debug, Default)]
pub struct Extras {
    /// The framing of every port, whatever the file says.
    pub framing: Option<Framing>,
    /// Forward only the connections that Linux has let through, whatever the file says.
    pub follow_kernel_policy: bool,
    /// Run this program a second time, as the crash guard. Its `main` must ask [`is_crash_guard`],
    /// and a panic must end the process.
    pub crash_guard: bool,
}

struct Daemon {
    /// Declared, and so dropped, first: after an error it tells the peers before the slow clean-up.
    crash_guard: Option<CrashGuard>,
    parameters: Parameters,
    extras: Extras,
    config: Config,
    origin: Instant,
    phase: Phase,
    node: Node,
    dataplane: Dataplane,
    mirror: Mirror,
    ports: Ports,
    interface_poller: InterfacePoller,
    solicitor: Solicitor,
    xdp_feature_monitor: Option<XdpFeatureMonitor>,
    /// Set while a change that Linux has reported is still being read.
    catching_up_until: Option<Time>,
    slow_paths: SlowPaths,
    clients: Clients,
    metrics: Option<Metrics>,
    policy_monitor: PolicyMonitor,
    signals: Signals,
    poll: mio::Poll,
    /// Who waits for each reading that we asked the node for.
    pending_reads: VecDeque<PendingRead>,
    snapshots: Snapshots,
    next_heartbeat: Time,
    /// Log lines that neighbours may still cause before the next heartbeat.
    log_budget: u32,
    peak: Peak,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Phase {
    /// Linux forwards until the workers have its tables.
    Loading,
    Activating,
    Forwarding,
    Reclaiming,
    /// No frame is being labelled any more. At this time the peers hear that we are going.
    DrainingUntil(Time),
    /// They have until then to stop redirecting frames to our XDP programs.
    StoppingAt(Time),
}

/// What to do when the workers answer a read. They answer only after all earlier commands.
enum PendingRead {
    Flow(ClientId, FlowEntry),
    /// The workers have everything that they need for the port.
    Activate(PortId),
    /// The workers have given up the port's sockets.
    Detached(PortId),
    /// How much a flow that Linux has let through has been used.
    Admitted(PortId, shim_atm::FlowId),
}

#[derive(Default)]
struct Snapshots {
    latest: Snapshot,
    requested: u64,
    answered: u64,
    missed: u32,
}

struct Signals {
    stop: Arc<AtomicBool>,
    reload: Arc<AtomicBool>,
    suspend: Arc<AtomicBool>,
    /// Gets a byte for each signal, which ends the sleep.
    wake: UnixStream,
}

/// Runs a node on the calling thread, until SIGINT or SIGTERM. It logs through `tracing`.
pub fn run(parameters: Parameters, socket: &Socket) -> Result<()> {
    run_with(parameters, Extras::default(), socket)
}

#[doc(hidden)]
pub fn run_with(parameters: Parameters, extras: Extras, socket: &Socket) -> Result<()> {
    let mut daemon = startup::start(parameters, extras, socket)?;
    daemon.serve()?;
    daemon.dismiss_monitors();
    let labels_are_resting = daemon.node.labels_handed_out() > 0;
    let Daemon { dataplane, clients, .. } = daemon;
    dataplane.stop();
    clients.close(labels_are_resting);
    info!("stopped; Linux forwards again");
    Ok(())
}

impl Daemon {
    fn serve(&mut self) -> Result<()> {
        let mut events = mio::Events::with_capacity(256);
        let mut pacer = Pacer::default();
        loop {
            let bindings = self.node.bindings();
            let busy = self.turn()?;
            let now = self.now();
            if matches!(self.phase, Phase::StoppingAt(end) if end <= now) {
                return Ok(());
            }
            let retirement = self.ports.next_retirement(now);
            let stop = match self.phase {
                Phase::DrainingUntil(end) | Phase::StoppingAt(end) => Some(end),
                _ => None,
            };
            let deadlines = [
                Some(self.next_heartbeat),
                self.node.poll_timeout(),
                stop,
                retirement,
                self.next_admission_check(),
                self.catching_up_until.filter(|&until| until > now),
                busy.then_some(now),
            ];
            let timeout = deadlines.into_iter().flatten().map(|at| at.saturating_sub(now));
            let timeout = timeout.chain(self.dataplane.before_sleep()).min();
            if !busy {
                std::thread::sleep(pacer.pause(self.node.bindings().saturating_sub(bindings), now));
            }
            match self.poll.poll(&mut events, timeout) {
                Err(error) if error.kind() == std::io::ErrorKind::Interrupted => {}
                result => result.context("cannot wait for events")?,
            }
        }
    }

    /// Returns whether work is left over.
    fn turn(&mut self) -> Result<bool> {
        self.poll_workers();
        let mut busy = self.follow_linux()?;
        busy |= self.follow_kernel_policy();
        busy |= self.ports.receive(&mut self.node, self.origin);
        self.node.handle_timeout(self.now());
        // Delay messages carry the time at which they were built, so they do not wait for the rest.
        self.send_output();
        if self.next_heartbeat <= self.now() {
            self.heartbeat()?;
        }
        self.handle_signals();
        self.handle_events();
        busy |= self.advance_phase();
        if !matches!(self.phase, Phase::Loading | Phase::Activating) {
            busy |= self.serve_clients();
            busy |= self.serve_metrics();
        }
        // Requests cause events too, and those may have answers to send.
        busy |= self.handle_events();
        self.send_output();
        self.interface_poller.flush(|| self.ports.queries());
        Ok(busy || self.mirror.has_work())
    }

    fn send_output(&mut self) {
        self.send_commands();
        // The guard must be able to end an adjacency before the peer hears that it is up.
        self.update_crash_guard();
        self.ports.transmit(&mut self.node);
    }

    fn send_commands(&mut self) {
        while !self.dataplane.is_backed_up()
            && let Some(command) = self.node.poll_command()
        {
            self.dataplane.send(command);
        }
    }

    fn poll_workers(&mut self) {
        self.dataplane.after_sleep(ANSWER_LIMIT);
        let now = self.now();
        while let Some(answer) = self.dataplane.poll() {
            match answer {
                Answer::Report(report) => self.node.handle_report(report, now),
                Answer::Reading(reading) => self.node.handle_reading(reading, now),
                Answer::Drained { port, ticket } => self.node.handle_drained(port, ticket, now),
                Answer::Snapshot(snapshot) => {
                    self.snapshots.latest = *snapshot;
                    self.snapshots.answered += 1;
                    self.snapshots.missed = 0;
                }
            }
        }
    }

    fn follow_linux(&mut self) -> Result<bool> {
        let more =
            self.mirror.read(self.node.routing_mut(), |ifindex| self.ports.with_ifindex(ifindex));
        let more = more.context("cannot follow Linux's routes")? | self.follow_xdp_features();
        for port in std::mem::take(&mut self.mirror.deleted_ports) {
            self.handle_deleted(port);
        }
        let has_changed = std::mem::take(&mut self.mirror.interfaces_changed);
        if has_changed {
            self.interface_poller.request();
        }
        if let Some(host) = self.interface_poller.poll() {
            self.update_ports(host);
        }
        if has_changed || self.mirror.is_refreshing() {
            self.catching_up_until.get_or_insert(self.origin.elapsed() + CATCH_UP_TIMEOUT);
        } else if !self.interface_poller.is_behind() {
            self.catching_up_until = None;
        }
        self.choose_paths();
        self.log_slow_routes();
        Ok(more)
    }

    fn heartbeat(&mut self) -> Result<()> {
        self.next_heartbeat = self.now() + HEARTBEAT;
        let _ = self.signals.wake.read(&mut [0; 256]);
        self.log_budget = events::LOG_LINES_PER_HEARTBEAT;
        if self.snapshots.answered == self.snapshots.requested {
            self.request_snapshot();
        } else if self.snapshots.missed + 1 < MISSED_HEARTBEATS {
            self.snapshots.missed += 1;
        } else {
            bail!("a worker has stalled; exiting, so that Linux forwards again");
        }
        self.interface_poller.request();
        self.slow_paths.log_traffic(&self.snapshots.latest.counters);
        self.warn_of_own_hash();
        self.check_crash_guard();
        self.give_memory_back();
        notify(NotifyState::Watchdog);
        Ok(())
    }

    fn handle_signals(&mut self) {
        if self.signals.suspend.swap(false, Ordering::Relaxed) {
            warn!("not suspended, since that would swallow traffic; stop it with Ctrl-C");
        }
        if self.signals.stop.swap(false, Ordering::Relaxed) {
            notify(NotifyState::Stopping);
            self.phase = match self.phase {
                Phase::Reclaiming | Phase::DrainingUntil(_) | Phase::StoppingAt(_) => {
                    self.node.finish_stop(self.now());
                    Phase::StoppingAt(Time::ZERO)
                }
                _ => {
                    info!("stopping: reclaiming every label");
                    self.node.begin_stop(self.now());
                    Phase::Reclaiming
                }
            };
        }
        // A reload stays pending while a port is on its way in or out.
        if self.phase == Phase::Forwarding
            && self.ports.are_settled()
            && self.signals.reload.swap(false, Ordering::Relaxed)
            && let Err(error) = self.reload()
        {
            warn!("not reloaded: {}", diagnostics::printable(&format!("{error:#}")));
        }
    }

    /// Returns whether the phase changed.
    fn advance_phase(&mut self) -> bool {
        if self.mirror.is_loaded() {
            self.activate_ports();
        }
        self.retire_ports();
        let next = match self.phase {
            Phase::Loading if self.mirror.is_loaded() => Phase::Activating,
            Phase::Activating if self.ports.are_settled() => {
                info!("forwarding, with {} routes", self.node.routing().prefixes().len());
                // Loading the XDP programs and Linux's tables leaves megabytes of freed memory.
                dataplane::sys::trim_heap();
                notify(NotifyState::Ready);
                Phase::Forwarding
            }
            Phase::Reclaiming if !self.node.is_reclaiming() && !self.dataplane.is_backed_up() => {
                Phase::DrainingUntil(self.now() + DRAIN_TIME)
            }
            Phase::DrainingUntil(end) if end <= self.now() => {
                self.node.finish_stop(self.now());
                Phase::StoppingAt(self.now() + DRAIN_TIME)
            }
            _ => return false,
        };
        self.phase = next;
        true
    }

    fn read(&mut self, key: UsageKey, pending: PendingRead) {
        self.node.read(key);
        self.pending_reads.push_back(pending);
    }

    /// Returns the number that `snapshots.answered` will have reached when it is in.
    fn request_snapshot(&mut self) -> u64 {
        self.dataplane.request_snapshot();
        self.snapshots.requested += 1;
        self.snapshots.requested
    }

    fn now(&self) -> Time {
        self.origin.elapsed()
    }
}

/// Does nothing unless systemd started us.
fn notify(state: NotifyState<'_>) {
    let _ = sd_notify::notify(&[state]);
}

/// Every source is tried in every turn, so an event only has to end the sleep.
fn wake_on(
    registry: &mio::Registry,
    source: impl std::os::fd::AsFd,
    interest: mio::Interest,
) -> std::io::Result<()> {
    use std::os::fd::AsRawFd;
    registry.register(
        &mut mio::unix::SourceFd(&source.as_fd().as_raw_fd()),
        mio::Token(0),
        interest,
    )
}
