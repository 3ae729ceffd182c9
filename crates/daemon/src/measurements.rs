//! Runs the measurements that clients ask for, and gives the node what its neighbours' need.

use std::time::Duration;

use anyhow::{Result, anyhow};
use api::{IntervalRow, MeasurementRow};
use control::MeasureError;
use control::sfl::{Interval, Outcome, StartError};
use dataplane::PortId;
use diagnostics::UsageError;
use ipnet::Ipv4Net;
use rustix::time::{DynamicClockId, clock_gettime_dynamic};

use crate::Daemon;
use crate::clients::ClientId;

impl Daemon {
    /// Returns the port that `name` stands for.
    pub(crate) fn start_measurement(
        &mut self,
        id: ClientId,
        name: &str,
        prefix: Ipv4Net,
        (seconds, count): (f64, Option<u32>),
    ) -> Result<PortId> {
        let port = self.ports.named(name)?;
        let interval = Duration::try_from_secs_f64(seconds).unwrap_or(Duration::MAX);
        match self.node.start_measurement(id, port, prefix, (interval, count), self.now()) {
            Ok(()) => Ok(port),
            Err(MeasureError::Start(
                error @ (StartError::Count | StartError::Disabled | StartError::Interval { .. }),
            )) => Err(anyhow!(UsageError(error.to_string()))),
            Err(error) => Err(anyhow!(error)),
        }
    }

    /// Keeps the node's time of day, and answers its requests for the ports' counts.
    pub(crate) fn serve_measurements(&mut self) {
        let now = self.now();
        let tai = clock_gettime_dynamic(DynamicClockId::Tai).ok();
        if let Some(time_of_day) = tai.and_then(|time| Duration::try_from(time).ok()) {
            self.node.set_epoch(time_of_day.saturating_sub(now));
        }
        // The number of a snapshot is the ticket of the counts in it.
        if self.node.poll_traffic_request(self.snapshots.requested + 1) {
            self.request_snapshot();
        }
        let traffic = &self.snapshots.latest.ports;
        let counts = |port: PortId| (traffic[port.index()].received, traffic[port.index()].sent);
        self.node.handle_traffic(self.snapshots.answered, counts, now);
    }

    pub(crate) fn handle_outcome(&mut self, id: ClientId, outcome: Outcome) {
        // Taken even if the client has gone, or they would stay in the node.
        let round_trips = matches!(outcome, Outcome::Interval(_))
            .then(|| self.node.take_round_trips(id))
            .flatten();
        let Some(client) = self.clients.all.get_mut(&id) else { return };
        match outcome {
            _ if !client.has_room() => client.connection.broken = true,
            Outcome::Interval(Interval { sent, received, lost }) => {
                client.row(MeasurementRow {
                    packets: IntervalRow { sent, received, lost },
                    round_trips,
                });
            }
            Outcome::Unread => client.row(()),
            Outcome::Ended => client.finish(Ok(())),
            Outcome::Failed(failure) => client.finish(Err(failure.into())),
        }
    }
}
