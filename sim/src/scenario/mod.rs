//! A random network and its history, generated from one seed, in three phases:
//!
//! ```text
//! | faults, and flows that come and go | recovery: a few steady flows | cleanup: no traffic |
//! ```
//!
//! Integrity and loss counts are checked throughout. The last two phases each check the property
//! of their name.

mod cleanup;
mod faults;
mod recovery;
mod setup;

use std::time::Duration;

use fastrand::Rng;

use crate::{Totals, Violation};

/// From the last fault until every adjacency is up and every active flow is cut through.
pub const RECOVERY_TIME: Duration = Duration::from_secs(20);
/// From the last datagram until every label is free again.
pub const CLEANUP_TIME: Duration = Duration::from_secs(16);

/// A run in which every property held.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Run {
    pub totals: Totals,
    pub recovered_in: Duration,
}

/// `label_rest` is [`control::LABEL_REST`], except to show what happens without it.
pub fn run(seed: u64, label_rest: Duration) -> Result<Run, Violation> {
    let mut rng = Rng::with_seed(seed);
    let mut network = setup::network(&mut rng);
    faults::run(&mut network, &mut rng, label_rest)?;
    let recovered_in = recovery::run(&mut network)?;
    cleanup::run(&mut network)?;
    (0..network.topology.nodes()).for_each(|node| network.kill(node));
    Ok(Run { totals: network.totals().clone(), recovered_in })
}
