//! Flows that wait for a label, and the search for labels to take back for them.

use std::collections::BTreeMap;
use std::time::Duration;

use dataplane::Tick;
use shim_atm::{FlowId, Label};

use crate::Time;

const MAX_WAITING: usize = 1024;
/// A flow that is not reported again within this time has stopped waiting.
const WAIT_TIMEOUT: Duration = Duration::from_secs(5);
const RETRY_INTERVAL: Duration = Duration::from_millis(250);
/// A label used more recently than this is not reclaimed: busy flows would take it in turns.
const MIN_IDLE: Duration = Duration::from_secs(1);

#[derive(Debug, Default)]
pub(super) struct Waitlist {
    waiting: BTreeMap<FlowId, Time>,
    retry_at: Time,
    /// Labels that a scan found idle, with their last use.
    idle: Vec<(Tick, Label)>,
}

impl Waitlist {
    pub(super) fn wait(&mut self, flow: FlowId, since: Time) {
        if self.waiting.len() < MAX_WAITING || self.waiting.contains_key(&flow) {
            self.waiting.insert(flow, since);
        }
    }

    /// Labels have become available, so the next try is due at once.
    pub(super) fn hurry(&mut self) {
        self.retry_at = Time::ZERO;
    }

    pub(super) fn demand(&self) -> usize {
        self.waiting.len()
    }

    pub(super) fn poll_timeout(&self) -> Option<Time> {
        (!self.waiting.is_empty()).then_some(self.retry_at)
    }

    /// The flows to try again, if it is time.
    pub(super) fn take_waiting(&mut self, now: Time) -> Option<Vec<(FlowId, Time)>> {
        self.poll_timeout().filter(|&at| at <= now)?;
        self.retry_at = now + RETRY_INTERVAL;
        let waiting = std::mem::take(&mut self.waiting).into_iter();
        Some(waiting.filter(|&(_, since)| now < since + WAIT_TIMEOUT).collect())
    }

    pub(super) fn note_use(&mut self, label: Label, used_at: Tick, now: Time) {
        if used_at < Tick::at(now.saturating_sub(MIN_IDLE)) {
            self.idle.push((used_at, label));
        }
    }

    /// Ends a scan, and gives the least recently used of its idle labels.
    pub(super) fn choose(&mut self, count: usize) -> Vec<Label> {
        self.idle.sort_unstable();
        self.idle.drain(..).take(count).map(|(_, label)| label).collect()
    }
}
