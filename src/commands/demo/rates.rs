//! The demo's last scene: a short run of the benchmark, for Linux and both forwarding paths.

use std::time::Duration;

use anyhow::Result;
use bench::traffic::Size;
use bench::{Cores, Forwarder, Part, Plan};

use super::screen::Screen;

const ROWS: [(Forwarder, &str); 3] = [
    (Forwarder::Linux, "Linux"),
    (Forwarder::Cutthru, "cutthru on AF_XDP"),
    (Forwarder::CutthruOffload, "cutthru --offload"),
];
const BAR_WIDTH: f64 = 36.0;

pub(super) fn compare(screen: &Screen) -> Result<()> {
    screen.heading("Small packets a second from host to host, through three nodes on one core")?;
    let rates = match measure() {
        Ok(rates) => rates,
        // The story has been told, even on a machine that cannot run the benchmark.
        Err(error) => {
            lab::check_interrupt()?;
            let reason = diagnostics::printable(&format!("{error:#}"));
            return screen.text(&format!("   Not measured: {reason}"));
        }
    };
    let (linux, fastest) = (rates[0], rates.into_iter().fold(0.0, f64::max));
    for ((_, name), rate) in ROWS.into_iter().zip(rates) {
        let bar = "█".repeat((BAR_WIDTH * rate / fastest).ceil() as usize);
        let (millions, ratio) = (rate / 1e6, rate / linux);
        screen.text(&format!("   {name:18} {millions:5.2} million  {ratio:4.1} × Linux  {bar}"))?;
    }
    screen
        .text("On veth AF_XDP copies each frame twice a node. `cutthru bench` measures at length.")
}

/// In the order of [`ROWS`].
fn measure() -> Result<[f64; ROWS.len()]> {
    let plan = Plan {
        rounds: 3,
        seconds: Duration::from_millis(100),
        sizes: vec![Size::Small],
        flows: vec![1000],
        nodes: vec![3],
        only: ROWS.map(|(forwarder, _)| forwarder).into(),
        parts: vec![Part::Path],
    };
    let report = bench::run(&plan, Cores::choose(None)?, |_| {})?;
    let rate_of = |wanted| report.path_rates().find(|&(forwarder, _)| forwarder == wanted);
    let rates = ROWS.map(|(forwarder, _)| rate_of(forwarder).map_or(0.0, |(_, rate)| rate));
    anyhow::ensure!(rates.iter().all(|&rate| rate > 0.0), "a forwarder delivered nothing");
    Ok(rates)
}
