//! Names from release 0.1 that have since changed.

/// See [`crate::NeighbourRow`].
#[deprecated(note = "renamed to `NeighbourRow`")]
pub type NeighborRow = crate::NeighbourRow;
