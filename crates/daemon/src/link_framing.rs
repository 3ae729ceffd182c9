//! What probing has found out about each link, as rows and as metrics.

use api::{LinkFramingRow, ListedNeighbour, NeighbourRow};
use control::ifmp::{Crossing, LinkFraming};

use crate::Daemon;
use crate::metrics::labels;

/// A metric's name, its help, and its samples as labels and values.
type Gauge = (&'static str, &'static str, Vec<(String, String)>);

impl Daemon {
    pub(crate) fn listed_neighbours(&self) -> Vec<ListedNeighbour> {
        let list = |row: NeighbourRow| {
            let port = self.ports.named(&row.port).ok().filter(|_| row.protocol == "ifmp");
            let framing = port.and_then(|port| self.node.link_framing(port)).map(framing_row);
            ListedNeighbour { row, framing }
        };
        self.neighbour_rows().into_iter().map(list).collect()
    }
}

pub(crate) fn gauges(neighbours: &[ListedNeighbour]) -> [Gauge; 2] {
    let (mut framings, mut fallbacks) = (Vec::new(), Vec::new());
    for ListedNeighbour { row, framing } in neighbours {
        let Some(link) = framing else { continue };
        let port = ("port", row.port.as_str());
        for (direction, framing) in [("outgoing", &link.outgoing), ("incoming", &link.incoming)] {
            let sample = labels(&[port, ("direction", direction), ("framing", framing)]);
            framings.push((sample, "1".to_owned()));
        }
        fallbacks.push((labels(&[port]), u8::from(link.has_fallen_back()).to_string()));
    }
    [
        ("link_framing", "how labels cross the port's link in each direction", framings),
        ("link_fallback", "whether the port has fallen back from its framing", fallbacks),
    ]
}

fn framing_row(LinkFraming { configured, outgoing, incoming }: LinkFraming) -> LinkFramingRow {
    LinkFramingRow {
        configured: configured.to_string(),
        outgoing: outgoing.to_string(),
        incoming: incoming.to_string(),
        proven: matches!(outgoing, Crossing::Proven(_) | Crossing::Blocked),
    }
}
