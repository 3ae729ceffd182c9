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

#[cfg(feature = "af-xdp")]
impl crate::af_xdp::umem::Umem {
    /// Registers a UMEM. The caller must not borrow a chunk's bytes while the kernel holds it.
    #[deprecated(note = "nothing checks who has a chunk; use `xdp::direct`")]
    pub fn new(
        layout: crate::af_xdp::umem::Layout,
    ) -> std::io::Result<(Self, crate::af_xdp::umem::Area)> {
        Self::register(layout)
    }
}
