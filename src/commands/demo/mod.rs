//! `cutthru demo`: real traffic through three real nodes, told as it happens.
//!
//! Every label and count on the screen is what a node answered to `cutthru show`.

mod rates;
mod screen;

use std::env;
use std::path::PathBuf;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use api::{Action, FlowRow};
use lab::{Lab, Member, TcpTransfer, Topology, UdpStream, wait_within};

use screen::{Screen, grouped};

/// The longest that any one step may take, which keeps the whole demo short.
const STEP_TIMEOUT: Duration = Duration::from_secs(8);
/// Fewer than the default policy needs before it labels a flow.
const FIRST_DATAGRAMS: u64 = 5;
const FURTHER_DATAGRAMS: u64 = 1000;
const MEGABYTE: u64 = 1_000_000;
const TRANSFER: u64 = 100 * MEGABYTE;
const COUNTERS: [&str; 4] = ["routed", "pushed", "swapped", "popped"];

#[derive(Debug, clap::Args)]
pub struct Args {
    /// A configuration for the three nodes, in place of the defaults
    #[arg(short, long, value_name = "FILE")]
    config: Option<PathBuf>,
    /// Tell the story with the nodes forwarding in XDP, as with `offload = true`
    #[arg(long)]
    offload: bool,
}

pub fn run(args: Args) -> Result<()> {
    let config = lab::read_config(args.config.as_deref())?;
    let screen = Screen::new();
    let lab = Lab::build(Topology::chain(3), &env::current_exe()?)?;
    let demo = Demo { lab, screen: &screen };
    demo.introduce()?;
    demo.start_nodes(&config, args.offload)?;
    let datagrams = demo.stream_udp()?;
    let bytes = demo.transfer_tcp()?;
    demo.report()?;
    drop(demo);
    let (datagrams, megabytes) = (grouped(datagrams), bytes / MEGABYTE);
    screen.heading(&format!("All {datagrams} datagrams and {megabytes} MB arrived intact."))?;
    screen
        .text("The namespaces are gone. `cutthru lab up` builds the same network to play with.")?;
    rates::compare(&screen)
}

struct Demo<'a> {
    lab: Lab,
    screen: &'a Screen,
}

impl Demo<'_> {
    fn introduce(&self) -> Result<()> {
        let [from, to] = ["host1", "host2"].map(|host| self.lab[host].address());
        self.screen.heading("Five network namespaces: two plain Linux hosts, three IP switches")?;
        self.screen.text("")?;
        self.screen
            .text("     host1 ──────── edge1 ════════ core ════════ edge2 ──────── host2")?;
        self.screen.text(&format!("   {from}{to:>59}"))
    }

    fn start_nodes(&self, config: &str, offload: bool) -> Result<()> {
        self.screen.heading("1. The switches find each other")?;
        if offload { self.lab.start_offloaded(config) } else { self.lab.start(config) }?;
        let mut waiting: Vec<_> = self.lab.adjacencies().collect();
        wait_within(STEP_TIMEOUT, "the switches to find each other", || {
            for (node, peer) in std::mem::take(&mut waiting) {
                if node.is_adjacent_to(peer)? {
                    let (name, port) = (peer.name(), &node.port_to(peer.name()).name);
                    self.screen.event(node.name(), &format!("IFMP is up with {name} on {port}"))?;
                } else {
                    waiting.push((node, peer));
                }
            }
            Ok(waiting.is_empty().then_some(()))
        })
    }

    /// Slowly at first, so that each stage can be seen. Returns the datagrams delivered.
    fn stream_udp(&self) -> Result<u64> {
        let mut stream = UdpStream::open(&self.lab["host1"], &self.lab["host2"])?;
        let (from, to) = stream.ends();
        self.screen.heading("2. A new flow is routed, hop by hop")?;
        let message = format!("sends {FIRST_DATAGRAMS} UDP datagrams, {from} → {to}");
        self.screen.event("host1", &message)?;
        send(&mut stream, FIRST_DATAGRAMS)?;
        for node in self.lab.nodes() {
            let message = match stream.flow_at(node)? {
                None => "has no label for them: looks up the route, lowers the TTL",
                Some(_) => "has a label for them already",
            };
            self.screen.event(node.name(), message)?;
        }

        self.screen
            .heading("3. The flow goes on, so each switch asks the one before it for a label")?;
        let mut waiting: Vec<_> = self.lab.nodes().zip(self.lab.nodes().skip(1)).collect();
        wait_within(STEP_TIMEOUT, "a redirect: nothing was switched", || {
            send(&mut stream, 1)?;
            for (upstream, node) in std::mem::take(&mut waiting) {
                match stream.flow_at(upstream)?.and_then(|flow| flow.out_label) {
                    Some(label) => {
                        self.tell_redirect(node, upstream, &label, stream.tally().sent)?
                    }
                    None => waiting.push((upstream, node)),
                }
            }
            Ok(waiting.is_empty().then_some(()))
        })?;

        self.screen.heading("4. With a label on both sides, the core cuts the flow through")?;
        let sent = send(&mut stream, FURTHER_DATAGRAMS)?;
        self.tell_path(|node| stream.flow_at(node))?;
        self.screen.event("host2", &format!("has all {} datagrams, in order", grouped(sent)))?;
        Ok(sent)
    }

    /// Returns the bytes delivered: fewer than planned on a slow machine.
    fn transfer_tcp(&self) -> Result<u64> {
        self.screen.heading("5. A TCP transfer gets labels of its own")?;
        let mut transfer = TcpTransfer::open(&self.lab["host1"], &self.lab["host2"])?;
        let (from, to) = transfer.ends();
        self.screen.event("host1", &format!("connects, {from} → {to}"))?;
        let bar = self.screen.progress(TRANSFER);
        let (start, mut told) = (Instant::now(), false);
        while transfer.verified() < TRANSFER && start.elapsed() < STEP_TIMEOUT {
            transfer.send(MEGABYTE)?;
            if !told && transfer.flow_at(&self.lab["core"])?.is_some_and(is_cut_through) {
                bar.suspend(|| self.tell_path(|node| transfer.flow_at(node)))?;
                told = true;
            }
            bar.set_position(transfer.verified());
        }
        drop(bar);
        ensure!(told, "the TCP transfer was not switched");
        let megabytes = transfer.verified() / MEGABYTE;
        self.screen.event("host2", &format!("has {megabytes} MB, every byte as it was sent"))?;
        Ok(transfer.verified())
    }

    fn report(&self) -> Result<()> {
        self.screen.heading("Packets, as each switch counted them")?;
        self.screen.table_header(COUNTERS, "forwarded by")?;
        for node in self.lab.nodes() {
            let counters = node.counters()?;
            let counts = COUNTERS.map(|name| counters.get(name).copied().unwrap_or_default());
            let port = node.port_statuses()?.pop().context("a node has no port")?;
            let way = match (port.offload, port.zero_copy) {
                (true, _) => "the XDP program",
                (false, true) => "AF_XDP, zero-copy",
                (false, false) => "AF_XDP, copying",
            };
            self.screen.table_row(
                node.name(),
                counts,
                &format!("{way} ({} XDP)", port.xdp_mode),
            )?;
        }
        ensure!(self.lab["core"].counter("swapped")? > 0, "nothing was switched");
        Ok(())
    }

    fn tell_redirect(
        &self,
        node: &Member,
        upstream: &Member,
        label: &str,
        sent: u64,
    ) -> Result<()> {
        let to = upstream.name();
        let message = format!("Redirect to {to}: send this flow with label {label}");
        self.screen.event(node.name(), &format!("{message}  (in force by datagram {sent})"))
    }

    fn tell_path(&self, flow_at: impl Fn(&Member) -> Result<Option<FlowRow>>) -> Result<()> {
        for node in self.lab.nodes() {
            let message = flow_at(node)?.map_or("routes it".to_owned(), |flow| describe(&flow));
            self.screen.event(node.name(), &message)?;
        }
        Ok(())
    }
}

/// Returns the number sent so far, all of which have arrived.
fn send(stream: &mut UdpStream, count: u64) -> Result<u64> {
    let tally = stream.send(count)?;
    ensure!(tally.is_perfect(), "the UDP stream did not arrive as it was sent: {tally:?}");
    Ok(tally.sent)
}

fn is_cut_through(flow: FlowRow) -> bool {
    flow.action == Action::Swap
}

fn describe(flow: &FlowRow) -> String {
    let [from, to] =
        [&flow.in_label, &flow.out_label].map(|label| label.as_deref().unwrap_or("IP"));
    let (verb, meaning) = match flow.action {
        Action::Push => ("push", "trades most of the header for a label"),
        Action::Swap => ("swap", "no route lookup, no TTL, no checksum"),
        Action::Pop => ("pop", "rebuilds the header as routing would have left it"),
    };
    format!("{verb:4}  {from:>4} → {to:4}  {meaning}")
}
