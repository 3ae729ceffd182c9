//! Set-ups that real routers have. In each, a node must do what Linux does.

mod addresses;
mod frr;
mod multipath;
mod neighbors;
mod offload;
mod routes;
mod rtnl;
mod slow_path;
mod stacking;

use lab::Member;

use crate::support::*;

/// Runs `check` while Linux routes, which shows that it asks for nothing but Linux's result, and
/// again with every node running.
fn as_linux_does(lab: &TestLab, config: &str, check: impl Fn() -> Result<()>) -> Result<()> {
    anyhow::Context::context(check(), "with Linux alone")?;
    lab.start(config)?;
    check()
}

/// Waits until `node` forwards a whole burst itself, and gives Linux none of it.
fn wait_for_fast_path(stream: &mut UdpStream, node: &Member) -> Result<()> {
    const BURST: u64 = 50;
    let forwarded = || {
        let counters = node.counters()?;
        anyhow::Ok(
            ["routed", "pushed", "swapped", "popped"].map(|name| counters[name]).iter().sum(),
        )
    };
    wait_until(&format!("{} to forward without Linux", node.name()), || {
        let (before, lost): (u64, _) = (forwarded()?, stream.tally().lost);
        Ok(stream.send(BURST)?.lost == lost && forwarded()? >= before + BURST)
    })
}
