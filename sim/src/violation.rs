//! The properties that the simulator checks, and the error for one that fails.

use std::fmt;

use control::Time;

/// A property that every run must have.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Property {
    /// No datagram is delivered altered, or under another flow's header.
    Integrity,
    /// After faults stop, adjacencies come up and active flows are cut through.
    Recovery,
    /// After traffic stops, no label, binding or frame is left over.
    Cleanup,
    /// A loss measurement may fail, but never gives a wrong count.
    LossCount,
}

/// A property that failed, with the virtual time and the evidence.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Violation {
    pub property: Property,
    pub at: Time,
    pub detail: String,
}

impl fmt::Display for Violation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:?} fails at {:.3} s: {}", self.property, self.at.as_secs_f64(), self.detail)
    }
}

impl std::error::Error for Violation {}
