//! Starts the measurements that clients ask for, and passes their results back.

use std::time::Duration;

use anyhow::{Result, anyhow};
use api::IntervalRow;
use control::MeasureError;
use control::sfl::{Outcome, StartError};
use dataplane::PortId;
use diagnostics::UsageError;
use ipnet::Ipv4Net;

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

    pub(crate) fn handle_outcome(&mut self, id: ClientId, outcome: Outcome) {
        let Some(client) = self.clients.all.get_mut(&id) else { return };
        match outcome {
            _ if !client.has_room() => client.connection.broken = true,
            Outcome::Interval(counts) => {
                client.row(IntervalRow {
                    sent: counts.sent,
                    received: counts.received,
                    lost: counts.lost,
                });
            }
            Outcome::Unread => client.row(()),
            Outcome::Ended => client.finish(Ok(())),
            Outcome::Failed(failure) => client.finish(Err(failure.into())),
        }
    }
}
