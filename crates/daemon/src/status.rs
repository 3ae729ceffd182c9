//! The node's ports, neighbours and counters, as rows.

use api::{CounterRow, NeighbourRow, PortRow, Status, WorkerRow};
use dataplane::xdp::{SOCKET_COUNTERS, WorkerSnapshot};
use shim_atm::LabelRange;

use crate::Daemon;
use crate::ports::ManagedPort;

impl Daemon {
    pub(crate) fn status(&self) -> Status {
        let worker = |worker: &WorkerSnapshot| WorkerRow {
            busy: worker.busy.as_secs_f64(),
            packets: worker.ports.iter().map(|port| port.received.packets).sum(),
            batches: worker.batches,
        };
        Status {
            uptime: self.now().as_secs_f64(),
            ports: self.port_rows(),
            neighbors: self.neighbour_rows(),
            counters: self.counter_rows(),
            workers: self.snapshots.latest.workers.iter().map(worker).collect(),
        }
    }

    pub(crate) fn port_rows(&self) -> Vec<PortRow> {
        self.ports.all.iter().map(|port| self.port_row(port)).collect()
    }

    pub(crate) fn neighbour_rows(&self) -> Vec<NeighbourRow> {
        let ends = |range: LabelRange| [range.min.to_string(), range.max.to_string()];
        let mut rows = Vec::new();
        for port in &self.ports.all {
            let blank = |protocol: &str| NeighbourRow {
                port: port.config.name.clone(),
                protocol: protocol.to_owned(),
                ..NeighbourRow::default()
            };
            rows.extend(self.node.ifmp_status(port.id).map(|status| NeighbourRow {
                address: status.peer.map(|peer| peer.address),
                state: status.state.to_string(),
                local_id: status.instance,
                peer_id: status.peer.map(|peer| peer.instance),
                labels: status.range.map(ends),
                labels_in: Some(status.labels_in),
                labels_out: Some(status.labels_out),
                ..blank("ifmp")
            }));
            rows.extend(self.node.fanp_neighbors(port.id).map(|neighbor| NeighbourRow {
                address: Some(neighbor.address),
                state: neighbor.state.to_string(),
                local_id: neighbor.local_id,
                peer_id: neighbor.peer_id,
                labels: if let control::fanp::Share::Half(half) = neighbor.share {
                    Some(ends(half))
                } else {
                    None
                },
                range: neighbor.range.map(ends),
                capabilities: neighbor.capabilities.map(|has| {
                    let all = [
                        (has.dc_mode, "DC-mode"),
                        (has.ic_mode, "IC-mode"),
                        (has.bidirectional, "bidirectional"),
                    ];
                    all.iter().filter(|(has, _)| *has).map(|(_, name)| (*name).to_owned()).collect()
                }),
                ..blank("fanp")
            }));
        }
        rows
    }

    /// The one list behind `show counters`, `top` and the metrics.
    pub(crate) fn counter_rows(&self) -> Vec<CounterRow> {
        let snapshot = &self.snapshots.latest;
        let engine = snapshot
            .counters
            .iter()
            .map(|(counter, value)| (counter.name(), counter.description(), value));
        let sockets = SOCKET_COUNTERS.iter().enumerate().map(|(index, &(name, description))| {
            (name, description, snapshot.ports.iter().map(|port| port.socket[index]).sum())
        });
        let protocols =
            self.node.counters().map(|count| (count.name, count.description, count.value));
        let own = [
            ("messages_unsent", "protocol messages that a port did not take", self.ports.unsent),
            (
                "netlink_overruns",
                "times that Linux's changes came too fast, and its tables were read again",
                self.mirror.overruns,
            ),
            (
                "clients_turned_away",
                "clients that were displaced or refused, as the control socket was full",
                self.clients.turned_away,
            ),
        ];

        let frames =
            |count: fn(&WorkerSnapshot) -> usize| snapshot.workers.iter().map(count).sum::<usize>();
        let links = self.ports.all.iter().filter_map(|port| self.node.ifmp_status(port.id));
        let levels = [
            ("labels_in", "labels handed out now", self.node.labels_handed_out()),
            (
                "labels_out",
                "labels accepted from neighbours now",
                links.map(|link| link.labels_out).sum(),
            ),
            ("routes", "prefixes mirrored from Linux", self.node.routing().prefixes().len()),
            (
                "multipath_pairs",
                "host pairs whose path Linux has been asked for",
                self.node.routing().path_choices(),
            ),
            ("buffers", "packet buffers in all", frames(|worker| worker.frames_total)),
            (
                "buffers_free",
                "packet buffers in the workers' pools",
                frames(|worker| worker.frames_free),
            ),
            (
                "buffers_in_rings",
                "packet buffers lent to the kernel",
                frames(|worker| worker.frames_in_rings),
            ),
        ];
        let row = |gauge, (name, description, value): (&str, &str, u64)| CounterRow {
            name: name.to_owned(),
            description: description.to_owned(),
            value,
            gauge,
        };
        let counters =
            engine.chain(sockets).chain(protocols).chain(own).map(|count| row(false, count));
        counters
            .chain(
                levels
                    .into_iter()
                    .chain(self.policy_monitor.gauges())
                    .map(|(name, description, level)| row(true, (name, description, level as u64))),
            )
            .collect()
    }

    fn port_row(&self, port: &ManagedPort) -> PortRow {
        let traffic = self.snapshots.latest.ports[port.id.index()];
        let row = PortRow {
            name: port.config.name.clone(),
            xdp_mode: "none".to_owned(),
            problem: port
                .problem
                .as_deref()
                .or(self.policy_monitor.handed_back())
                .map(str::to_owned),
            rx_packets: traffic.received.packets,
            rx_bytes: traffic.received.bytes,
            tx_packets: traffic.sent.packets,
            tx_bytes: traffic.sent.bytes,
            kernel: SOCKET_COUNTERS
                .iter()
                .map(|(name, _)| (*name).to_owned())
                .zip(traffic.socket)
                .collect(),
            ..PortRow::default()
        };
        let (Some(attachment), Some(settings)) = (self.dataplane.port(port.id), &port.settings)
        else {
            return row;
        };
        PortRow {
            up: settings.up,
            xdp_mode: attachment.mode.to_string(),
            zero_copy: attachment.zero_copy,
            queues: attachment.queues,
            driver: attachment.driver.clone(),
            mac: Some(settings.mac.to_string()),
            mtu: settings.mtu.into(),
            addresses: settings.addresses.clone(),
            forwarding: settings.forwarding,
            offload: self.dataplane.offloads_to(port.id),
            ..row
        }
    }
}
