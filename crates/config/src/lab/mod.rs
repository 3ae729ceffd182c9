//! Lab files: the network that `cutthru lab up` builds, and the experiment that `lab run` performs.
//!
//! `written` is the file's syntax, and `network` checks its members and links. `model` is all
//! that a valid file says, and `check` makes that. `layers` works out each node's configuration.

mod advice;
mod check;
mod layers;
mod model;
mod network;
mod written;

pub use network::{LabFile, Routing, check_name};

use crate::Fault;

/// All that a lab file says, for the `lab` crate.
pub mod scenario {
    pub use super::advice::{Amount, DELAY, LOSS, RATE, SECONDS};
    pub use super::check::load;
    pub use super::layers::Overrides;
    pub use super::model::*;
}

impl LabFile {
    pub(crate) fn parse(text: &str) -> Result<Self, Fault> {
        check::parse(text).map(|scenario| scenario.network)
    }
}
