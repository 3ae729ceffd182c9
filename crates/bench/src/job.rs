//! The kinds of forwarding that are measured.

use serde::Serialize;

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
}
