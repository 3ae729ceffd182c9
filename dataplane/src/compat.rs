//! Names from release 0.1 that have since changed.

#[deprecated(note = "renamed to `CutThrough`")]
/// See [`crate::CutThrough`].
pub type Cut = crate::CutThrough;

#[deprecated(note = "renamed to `UsageKey`")]
/// See [`crate::UsageKey`].
pub type Meter = crate::UsageKey;

#[deprecated(note = "renamed to `PortState`")]
/// See [`crate::PortState`].
pub type Port = crate::PortState;
