//! Names from release 0.1 that have since changed.

/// See [`crate::MemberPort`].
#[deprecated(note = "renamed to `MemberPort`")]
pub type Port = crate::MemberPort;

impl crate::Member {
    /// See [`Self::neighbours`].
    #[deprecated(note = "renamed to `neighbours`")]
    pub fn neighbors(&self) -> anyhow::Result<Vec<api::NeighbourRow>> {
        self.neighbours()
    }
}
