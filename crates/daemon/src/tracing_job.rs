//! Gathers the workers' trace records into packets, for one client.

use std::time::SystemTime;

use api::{TraceRow, TracedFrame, TracedPacket};
use control::Time;
use dataplane::memory::Exit;
use dataplane::xdp::{Stage, TraceRecord};

use crate::Daemon;
use crate::clients::Client;
use crate::explain::counters_in;
use crate::job::Trace;

impl Trace {
    pub(crate) fn new(count: u64, workers: usize, snapshot: u64, now: Time) -> Self {
        let epoch = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().saturating_sub(now);
        Self {
            epoch,
            starting: Some(snapshot),
            remaining: count,
            has_more: false,
            partial: (0..workers).map(|_| Vec::new()).collect(),
        }
    }
}

impl Daemon {
    /// Returns whether the trace is over.
    pub(crate) fn follow_trace(&mut self, trace: &mut Trace, client: &mut Client) -> bool {
        if let Some(snapshot) = trace.starting {
            if snapshot > self.snapshots.answered {
                return false;
            }
            trace.starting = None;
            client.row(None::<TracedPacket>);
        }
        for (worker, records) in trace.partial.iter_mut().enumerate() {
            while trace.remaining > 0
                && client.has_room()
                && let Some(record) = self.dataplane.next_record(worker)
            {
                if let Stage::Done(moved) = record.stage {
                    let path = self.trace_row(&std::mem::take(records), moved, trace.epoch);
                    let counters =
                        counters_in(moved).map(|counter| counter.name().into()).collect();
                    client.row(TracedPacket { path, counters });
                    trace.remaining -= 1;
                } else {
                    records.push(record);
                }
            }
        }
        trace.has_more = !client.has_room();
        let over = trace.remaining == 0 || client.connection.ended;
        if over {
            self.dataplane.trace(None);
        }
        over
    }

    fn trace_row(&self, records: &[TraceRecord], moved: u64, epoch: Time) -> TraceRow {
        let frame = |record: &TraceRecord| {
            let (port, to_kernel) = match record.stage {
                Stage::Arrived { port, .. } | Stage::Left(Exit::Port(port)) => (port, false),
                Stage::Left(Exit::Kernel(port)) => (port, true),
                Stage::Done(_) => return None,
            };
            let port = self.ports.name(port).to_owned();
            Some(TracedFrame { port, to_kernel, len: record.len, bytes: record.bytes().to_vec() })
        };
        let flow = records.first().and_then(|first| match first.stage {
            Stage::Arrived { flow, .. } => flow,
            _ => None,
        });
        TraceRow {
            time: epoch + records.first().map(|record| record.time).unwrap_or_default(),
            flow: flow.map(|flow| flow.to_string()),
            frames: records.iter().filter_map(frame).collect(),
            steps: self.explain(records, moved),
        }
    }
}
