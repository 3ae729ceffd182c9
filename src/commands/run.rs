//! `cutthru run`: a node in the foreground, logging to standard error.

use std::path::PathBuf;

use api::Socket;
use shim_atm::Framing;

#[derive(Debug, clap::Args)]
pub struct Args {
    /// Interfaces to switch between, besides those in the file
    #[arg(value_name = "PORT")]
    ports: Vec<String>,
    /// The configuration file
    #[arg(short, long, value_name = "FILE")]
    config: Option<PathBuf>,
    /// Forward in XDP, as `offload = true` in the file does
    #[arg(long)]
    offload: bool,
    /// How every port sends labels: 88b5, or ipv4, which a NIC spreads over its queues
    #[arg(long, value_name = "88b5|ipv4")]
    framing: Option<Framing>,
    /// Work beside a firewall: forward only the connections that Linux has let through
    #[arg(long, conflicts_with = "bypass_kernel_policy")]
    follow_kernel_policy: bool,
    /// Start even though forwarded traffic will bypass firewall rules, NAT, IPsec or routing rules
    #[arg(long)]
    bypass_kernel_policy: bool,
}

/// Runs a node inside any program, and so without a crash guard.
pub fn run(args: Args, socket: &Socket) -> anyhow::Result<()> {
    run_node(args, socket, false)
}

/// For a program whose `main` can also serve as the node's crash guard.
pub(crate) fn run_guarded(args: Args, socket: &Socket) -> anyhow::Result<()> {
    run_node(args, socket, true)
}

fn run_node(args: Args, socket: &Socket, crash_guard: bool) -> anyhow::Result<()> {
    let Args { ports, config, offload, framing, follow_kernel_policy, bypass_kernel_policy } = args;
    start_logging();
    exit_on_panic();
    let parameters = daemon::Parameters { ports, config, offload, bypass_kernel_policy };
    let extras = daemon::Extras { framing, follow_kernel_policy, crash_guard };
    daemon::run_with(parameters, extras, socket)
}

fn start_logging() {
    // This fails only if the calling program has a logger already.
    let _ = tracing_subscriber::fmt()
        .with_writer(std::io::stderr)
        .with_target(false)
        .log_internal_errors(false)
        .try_init();
}

/// A node that has lost a worker would drop traffic. Once the process is gone, Linux forwards it.
fn exit_on_panic() {
    let report = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        report(panic);
        std::process::exit(1);
    }));
}
