//! A neighbour, with what probing has found out about the link to it.

use serde::{Deserialize, Serialize};

use crate::NeighbourRow;

/// A row of `show neighbors`. It can also be read as a [`NeighbourRow`].
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ListedNeighbour {
    #[serde(flatten)]
    pub row: NeighbourRow,
    /// Only an established IFMP adjacency has one.
    #[serde(flatten)]
    pub framing: Option<LinkFramingRow>,
}

/// How labels cross a link. Each direction is "ipv4", "88b5", "plain" or "probing".
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct LinkFramingRow {
    #[serde(rename = "framing_configured")]
    pub configured: String,
    #[serde(rename = "framing")]
    pub outgoing: String,
    #[serde(rename = "framing_in")]
    pub incoming: String,
    /// False if the peer answers no probe, so that `outgoing` is taken on trust.
    #[serde(rename = "framing_proven")]
    pub proven: bool,
}

impl LinkFramingRow {
    /// One word if both directions agree, and otherwise outgoing/incoming.
    pub fn summary(&self) -> String {
        match self.outgoing == self.incoming {
            true => self.outgoing.clone(),
            false => format!("{}/{}", self.outgoing, self.incoming),
        }
    }

    /// Whether the port sends something other than its configured framing.
    pub fn has_fallen_back(&self) -> bool {
        self.outgoing != self.configured && self.outgoing != "probing"
    }

    /// What is wrong with the link, if anything is.
    pub fn note(&self) -> Option<String> {
        let note = match (self.outgoing.as_str(), self.incoming.as_str()) {
            ("plain", "plain") => "the link drops labelled frames, so flows are routed",
            ("plain", _) => "the link drops our labelled frames, so outgoing flows are routed",
            (_, "plain") => "the link drops the peer's labelled frames, so it is given no labels",
            ("88b5", _) if !self.proven => "the peer answers no probe, so the link is unproven",
            _ if self.has_fallen_back() => {
                "the link drops the ipv4 framing, or the peer is too old"
            }
            _ => return None,
        };
        Some(note.to_owned())
    }
}
