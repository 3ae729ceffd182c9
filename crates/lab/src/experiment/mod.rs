//! Runs a lab file's traffic and events in a lab, and measures what happens.
//!
//! Each sender, each receiver and the events have a thread, and share a `meter`. The calling thread
//! samples the `nodes`. The `figures` of all variants become a `report`, with a `plot` of each.

mod datagrams;
mod figures;
mod meter;
mod nodes;
mod plot;
mod report;
mod snmp;
mod tcp;

use std::collections::BTreeSet;
use std::path::Path;
use std::sync::{Mutex, PoisonError};
use std::thread;
use std::time::Duration;

use anyhow::{Context, Result};
use config::scenario::{Change, Scenario, TrafficKind, Variant};

pub use datagrams::check_captures;
pub use figures::Outcome;
pub use report::Report;

use crate::{Blueprint, Faults, Lab, StandingLab, check_interrupt, wait_within};
use meter::{INTERVAL, Meter, Task};
use nodes::Nodes;

/// Nodes may be configured to form no adjacency, or a link may be too lossy for one.
const ADJACENCY_TIMEOUT: Duration = Duration::from_secs(10);
const LONGEST_DRAIN: f64 = 5.0;

/// Builds a lab, runs one variant in it, and removes it. `progress` is told the seconds done. After
/// Ctrl-C, the outcome holds the intervals that were complete.
pub fn run(
    scenario: &Scenario,
    variant: &Variant,
    blueprint: &Blueprint,
    (name, program): (&str, &Path),
    progress: impl Fn(f64),
) -> Result<Outcome> {
    let lab = blueprint.build(name, program)?;
    let mut warnings = Vec::new();
    if !variant.linux {
        warnings.extend(wait_for_adjacencies(&lab, blueprint)?);
    }
    let nodes = Mutex::new(Nodes::watch(&lab, scenario, !variant.linux)?);
    let nodes = || nodes.lock().unwrap_or_else(PoisonError::into_inner);
    let mut segments = tcp::Segments::open(&lab, scenario)?;
    let meter = Meter::new(scenario.seconds);
    let mut samples = Vec::new();
    thread::scope(|scope| {
        let _end = meter.end_on_drop();
        let mut tasks = traffic_tasks(&lab, scenario, &meter)?;
        let standing = StandingLab::open(name)?;
        let set_running = |node: &str, is_running| nodes().set_running(node, is_running);
        let (lab, meter) = (&lab, &meter);
        tasks.push(Box::new(move || {
            perform_events(lab, standing, scenario, variant, meter, set_running)
        }));
        meter.start();
        let threads: Vec<_> =
            tasks.into_iter().map(|task| scope.spawn(|| meter.guard(task))).collect();
        let mut lateness = 0.0f64;
        for interval in 1..=meter.intervals() {
            let time = scenario.seconds.min(interval as f64 * INTERVAL);
            if !meter.sleep_until(time) {
                break;
            }
            samples.push((time, nodes().sample()?, segments.sample()?));
            lateness = lateness.max(meter.now() - time);
            progress(time);
        }
        if lateness > INTERVAL {
            warnings.push(format!("a sample came {lateness:.1} s late; the machine is too busy"));
        }
        thread::sleep(drain_time(scenario));
        meter.end();
        for thread in threads {
            let result = thread.join().unwrap_or_else(|cause| std::panic::resume_unwind(cause));
            // Ctrl-C makes a wait fail, and what was measured before it still holds.
            warnings.extend(
                result.or_else(|error| check_interrupt().map_or(Ok(None), |()| Err(error)))?,
            );
        }
        anyhow::Ok(())
    })?;
    for node in lab.nodes() {
        if let Some(status) = node.exit_status()? {
            let log = node.log();
            let last = log.lines().last().unwrap_or_default();
            warnings.push(format!("{} ended by itself ({status}): {last}", node.name()));
        }
    }
    let set_ups = nodes().finish(meter.started(), &mut warnings);
    Ok(Outcome::new(&variant.name, &samples, &meter, &set_ups, warnings))
}

fn traffic_tasks<'a>(
    lab: &'a Lab,
    scenario: &'a Scenario,
    meter: &'a Meter,
) -> Result<Vec<Task<'a>>> {
    let mut tasks = Vec::new();
    let mut receivers = BTreeSet::new();
    for (index, traffic) in scenario.traffic.iter().enumerate() {
        // Each section has its own sequence, so the order in which threads run plays no part.
        let random = fastrand::Rng::with_seed(scenario.seed ^ ((index as u64) << 56));
        tasks.push(match traffic.kind {
            TrafficKind::Tcp { connections_per_second, mean_size, shape } => {
                let arrivals = tcp::Arrivals { connections_per_second, mean_size, shape, random };
                tcp::task(lab, traffic, arrivals, meter)?
            }
            _ => {
                receivers.insert(&traffic.to);
                datagrams::sender(lab, scenario, index, random, meter)?
            }
        });
    }
    for host in receivers {
        tasks.push(datagrams::receiver(&lab[host], scenario, meter)?);
    }
    Ok(tasks)
}

fn perform_events(
    lab: &Lab,
    mut standing: StandingLab,
    scenario: &Scenario,
    variant: &Variant,
    meter: &Meter,
    set_running: impl Fn(&str, bool) -> Result<()>,
) -> Result<Option<String>> {
    let mut warning = None;
    for event in scenario.events.iter().take_while(|event| meter.sleep_until(event.at)) {
        let (words, lateness) = (scenario.describe(&event.change), meter.now() - event.at);
        if lateness > INTERVAL {
            warning = Some(format!("`{words}` came {lateness:.1} s late; space the events out"));
        }
        match &event.change {
            Change::Cut(link) => standing.change_link(*link, |old| Faults { down: true, ..old }),
            Change::Mend(link) => standing.change_link(*link, |old| Faults { down: false, ..old }),
            // Plain Linux has no process to lose.
            _ if variant.linux => Ok(()),
            Change::Kill(node) => set_running(node, false).and_then(|()| lab[node].kill()),
            Change::Stop(node) => set_running(node, false).and_then(|()| lab[node].stop()),
            Change::Start(node) => lab[node]
                .spawn_as_configured()
                .and_then(|()| lab[node].wait_until_forwarding())
                .and_then(|()| set_running(node, true)),
        }
        .with_context(|| format!("cannot {words}"))?;
    }
    Ok(warning)
}

/// Returns a warning if two nodes that should have found each other have not.
fn wait_for_adjacencies(lab: &Lab, blueprint: &Blueprint) -> Result<Option<String>> {
    let mut missing: Vec<_> = lab.adjacencies().collect();
    missing.retain(|(a, b)| blueprint.speaks_ifmp(a, b) && blueprint.speaks_ifmp(b, a));
    let _ = wait_within(ADJACENCY_TIMEOUT, "adjacencies", || {
        missing.retain(|(node, peer)| !node.is_adjacent_to(peer).unwrap_or(false));
        Ok(missing.is_empty().then_some(()))
    });
    check_interrupt()?;
    let warning = |a, b| format!("{a} had no adjacency with {b} when the traffic began");
    Ok(missing.first().map(|(a, b)| warning(a.name(), b.name())))
}

/// Long enough for what is under way to arrive, so that it does not count as lost.
fn drain_time(scenario: &Scenario) -> Duration {
    let queue = |rate| if rate > 0.0 { 0.1 } else { 0.0 };
    let links: f64 = scenario.links.iter().map(|link| link.delay / 1e3 + queue(link.rate)).sum();
    Duration::from_secs_f64(LONGEST_DRAIN.min(links + 0.25))
}
