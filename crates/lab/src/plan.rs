//! What later commands need to know of a lab, in a file in its directory.

use std::fs;
use std::path::Path;

use anyhow::{Context, Result};
use serde::{Deserialize, Serialize};

use crate::{Faults, Topology};

const FILE: &str = "plan.json";

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Plan {
    /// As it is now: a link that has been given a bridge is `bridged`.
    pub(crate) topology: Topology,
    /// One for each link.
    pub(crate) faults: Vec<Faults>,
}

impl Plan {
    pub(crate) fn new(topology: Topology) -> Self {
        Self { faults: vec![Faults::default(); topology.links.len()], topology }
    }

    pub(crate) fn load(directory: &Path) -> Result<Self> {
        let json = fs::read(directory.join(FILE)).unwrap_or_default();
        serde_json::from_slice(&json).ok().context(
            "the lab is still being built, or another version built it; wait, or take it down and up",
        )
    }

    /// A reader sees the old plan or the new one, and so needs no lock.
    pub(crate) fn save(&self, directory: &Path) -> Result<()> {
        let draft = directory.join(FILE).with_added_extension("new");
        fs::write(&draft, serde_json::to_vec(self)?)?;
        Ok(fs::rename(draft, directory.join(FILE))?)
    }
}
