//! Streams adjacencies and flows, as they come and go, to the clients of `cutthru monitor`.
//!
//! All monitors read one bounded queue, each from its own position. The queue never waits for a
//! reader: one that falls off its end is told how many events it missed.

use std::collections::VecDeque;
use std::time::{Duration, SystemTime};

use anyhow::{Result, ensure};
use api::{Direction, FlowLabel, MonitorEvent, MonitorRow};
use control::journal::{self, Entry};
use control::{Event, Time, fanp};
use shim_atm::FlowType;

use crate::Daemon;
use crate::clients::{Client, Clients};
use crate::job::Job;

/// A monitor is never displaced, so monitors may take only some of the control socket's places.
const MAX_MONITORS: usize = 16;
/// Events that are kept for the slowest reader.
const MAX_QUEUED: usize = 1 << 15;
/// Events taken from the node, and written to each monitor, in one turn.
const STEP: usize = 512;
/// How long a node that has stopped waits for its monitors to read the last events.
const LAST_EVENTS_TIMEOUT: Duration = Duration::from_millis(500);

/// The events that some monitor has yet to read.
#[derive(Default)]
pub(crate) struct EventQueue {
    /// Each with its position, which is the number of events before it. Events that the node's
    /// journal had no room for leave a gap in the positions.
    rows: VecDeque<(u64, MonitorRow)>,
    /// The position of the next event.
    end: u64,
    /// The wall clock at the node's time zero, or `None` while there is no monitor. It is read
    /// once, so that times never step back.
    epoch: Option<Time>,
}

impl EventQueue {
    pub(crate) fn has_more_after(&self, position: u64) -> bool {
        position < self.end
    }

    /// Writes some rows from `position` on, and moves it past them.
    pub(crate) fn write(&self, position: &mut u64, client: &mut Client, now: Time) {
        for _ in 0..STEP {
            let Some(row) = client.has_room().then(|| self.next(position, now)).flatten() else {
                break;
            };
            client.row(row);
        }
    }

    /// Writes a monitor's last rows. What it has not read by now is missed.
    fn write_stop(&self, position: u64, client: &mut Client, now: Time) {
        if self.has_more_after(position) {
            client.row(self.row(MonitorEvent::Missed { count: self.end - position }, now));
        }
        client.row(self.row(MonitorEvent::Stop, now));
    }

    fn next(&self, position: &mut u64, now: Time) -> Option<MonitorRow> {
        let next = self.rows.get(self.rows.partition_point(|(at, _)| at < position));
        let resume = next.map_or(self.end, |&(at, _)| at);
        if *position < resume {
            let event = MonitorEvent::Missed { count: resume - *position };
            *position = resume;
            return Some(match next {
                Some((_, row)) => MonitorRow { time: row.time, event },
                None => self.row(event, now),
            });
        }
        let (_, row) = next?;
        *position += 1;
        Some(row.clone())
    }

    fn push(&mut self, event: MonitorEvent, now: Time) {
        if self.rows.len() == MAX_QUEUED {
            self.rows.pop_front();
        }
        self.rows.push_back((self.end, self.row(event, now)));
        self.end += 1;
    }

    fn row(&self, event: MonitorEvent, now: Time) -> MonitorRow {
        MonitorRow { time: seconds(self.epoch.unwrap_or_default() + now), event }
    }
}

impl Daemon {
    pub(crate) fn start_monitor(&mut self, client: &mut Client) -> Result<Job> {
        ensure!(
            self.clients.monitor_positions().count() < MAX_MONITORS,
            "{MAX_MONITORS} monitors are following the node already; end one"
        );
        let (now, queue) = (self.now(), &mut self.clients.events);
        let wall_clock = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
        queue.epoch.get_or_insert(wall_clock.saturating_sub(now));
        client.row(queue.row(MonitorEvent::Start, now));
        self.node.keep_journal(true);
        Ok(Job::Monitor { position: queue.end })
    }

    /// Forgets the events that every monitor has read, and queues new ones. Returns whether the
    /// node has more.
    pub(crate) fn feed_monitors(&mut self) -> bool {
        match self.clients.monitor_positions().min() {
            Some(slowest) => {
                let rows = &mut self.clients.events.rows;
                rows.drain(..rows.partition_point(|&(at, _)| at < slowest));
            }
            None => {
                self.clients.events = EventQueue::default();
                self.node.keep_journal(false);
            }
        }
        self.take_journal(STEP)
    }

    /// Gives each monitor the final counts of the last labels, and tells it that the node has stopped.
    pub(crate) fn dismiss_monitors(&mut self) {
        if self.clients.monitor_positions().next().is_none() {
            return;
        }
        self.node.close_journal();
        let deadline = self.now() + LAST_EVENTS_TIMEOUT;
        while self.pass_on_last_events() && self.now() < deadline {
            self.dataplane.before_sleep();
            std::thread::sleep(Duration::from_millis(1));
        }
        self.clients.events.end += self.node.journal_backlog();
        let (now, Clients { all, events, .. }) = (self.now(), &mut self.clients);
        for client in all.values_mut() {
            if let Job::Monitor { position } = client.job {
                events.write_stop(position, client, now);
                client.finish(Ok(()));
                client.connection.send();
            }
        }
    }

    /// Returns whether some monitor has yet to get one of them.
    fn pass_on_last_events(&mut self) -> bool {
        self.poll_workers();
        self.send_commands();
        self.take_journal(STEP);
        let mut is_behind = self.node.journal_backlog() > 0;
        let (now, Clients { all, events, .. }) = (self.now(), &mut self.clients);
        for client in all.values_mut().filter(|client| !client.connection.broken) {
            let Job::Monitor { mut position } = client.job else { continue };
            events.write(&mut position, client, now);
            client.job = Job::Monitor { position };
            client.connection.send();
            is_behind |= events.has_more_after(position) || !client.connection.output.is_empty();
        }
        is_behind
    }

    /// Queues the event if it is an adjacency's coming or going.
    pub(crate) fn tell_monitors(&mut self, event: &Event) {
        let (port, protocol, address, cause) = match *event {
            Event::AdjacencyUp { port, peer } => {
                self.clients.peers.insert(port, peer);
                (port, "ifmp", Some(peer), None)
            }
            Event::AdjacencyDown { port, cause } => {
                (port, "ifmp", self.clients.peers.remove(&port), Some(cause.to_string()))
            }
            Event::Fanp { port, event: fanp::Event::StateChanged { address, from, to } } => {
                match (from, to) {
                    (_, fanp::State::Operational) => (port, "fanp", Some(address), None),
                    (fanp::State::Operational, _) => {
                        (port, "fanp", Some(address), Some(format!("its state is now {to}")))
                    }
                    _ => return,
                }
            }
            _ => return,
        };
        if self.clients.events.epoch.is_none() {
            return;
        }
        let (port, protocol) = (self.ports.name(port).to_owned(), protocol.to_owned());
        let event = match cause {
            None => MonitorEvent::AdjacencyUp { port, protocol, address },
            Some(cause) => MonitorEvent::AdjacencyDown { port, protocol, address, cause },
        };
        // The labels that were handed out before an adjacency went down are reported before it.
        self.take_journal(usize::MAX);
        let now = self.now();
        self.clients.events.push(event, now);
    }

    /// Returns whether the limit was reached.
    fn take_journal(&mut self, limit: usize) -> bool {
        (0..limit).all(|_| self.node.poll_journal().map(|entry| self.queue_entry(entry)).is_some())
    }

    fn queue_entry(&mut self, entry: Entry) {
        let now = self.now();
        let event = match entry {
            Entry::Bound(label) => MonitorEvent::FlowUp(self.flow_label(label)),
            Entry::FirstUse { label, setup } => MonitorEvent::FlowFirstPacket {
                flow: self.flow_label(label),
                setup: seconds(setup),
            },
            Entry::Unbound { label, bound_at, usage } => MonitorEvent::FlowDown {
                flow: self.flow_label(label),
                age: seconds(now.saturating_sub(bound_at)),
                packets: usage.packets,
                bytes: usage.bytes,
            },
            Entry::Missed(count) => return self.clients.events.end += count,
        };
        self.clients.events.push(event, now);
    }

    fn flow_label(&self, binding: journal::FlowLabel) -> FlowLabel {
        let journal::FlowLabel { port, is_incoming, flow, label } = binding;
        let (hosts, narrow) = (flow.kind() != FlowType::Type0, flow.kind() == FlowType::Type1);
        FlowLabel {
            direction: if is_incoming { Direction::In } else { Direction::Out },
            port: self.ports.name(port).to_owned(),
            label: label.to_string(),
            kind: flow.kind() as u8,
            src: hosts.then(|| flow.source()),
            dst: hosts.then(|| flow.destination()),
            protocol: narrow.then(|| flow.protocol()),
            src_port: narrow.then(|| flow.source_port()),
            dst_port: narrow.then(|| flow.destination_port()),
            tos: narrow.then(|| flow.tos()),
            ttl: hosts.then(|| flow.ttl()),
        }
    }
}

/// To the microsecond, so that the JSON has no meaningless digits.
pub(crate) fn seconds(time: Time) -> f64 {
    time.as_micros() as f64 / 1e6
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(queue: &EventQueue, position: &mut u64) -> Vec<MonitorEvent> {
        std::iter::from_fn(|| queue.next(position, Time::ZERO)).map(|row| row.event).collect()
    }

    #[test]
    fn a_slow_reader_is_told_what_it_missed_and_a_quick_one_misses_nothing() {
        let (mut queue, mut quick, mut slow) = (EventQueue::default(), 0, 0);
        for _ in 0..MAX_QUEUED + 5 {
            queue.push(MonitorEvent::Start, Time::ZERO);
            assert_eq!(read(&queue, &mut quick), [MonitorEvent::Start]);
        }
        let rows = read(&queue, &mut slow);
        assert_eq!((&rows[0], rows.len()), (&MonitorEvent::Missed { count: 5 }, 1 + MAX_QUEUED));
    }

    #[test]
    fn events_that_the_journal_left_out_are_reported_where_they_were() {
        let mut queue = EventQueue { end: 2, ..EventQueue::default() };
        queue.push(MonitorEvent::Start, Time::ZERO);
        queue.end += 3;
        let missed = |count| MonitorEvent::Missed { count };
        assert_eq!(read(&queue, &mut 0), [missed(2), MonitorEvent::Start, missed(3)]);
    }
}
