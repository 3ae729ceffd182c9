//! Links and neighbours that cannot be trusted: dropped framings, paused nodes, moved cables, and
//! more flows than there are labels.

mod limits;
mod moved;
mod pauses;
mod probing;

use std::collections::BTreeSet;
use std::net::UdpSocket;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;
use std::time::{Duration, Instant};

use rustix::net::sockopt::set_socket_recv_buffer_size_force;

use crate::support::*;

/// A datagram each millisecond from `host1` to `host2`, whether or not the last one arrived. So those
/// that are lost tell how long the path was broken.
pub(crate) struct SteadyFlow {
    sender: UdpSocket,
    receiver: UdpSocket,
    /// When each datagram was sent. Its payload is its index here.
    sent: Vec<Instant>,
}

impl SteadyFlow {
    const SPACING: Duration = Duration::from_millis(1);

    /// Returns once a datagram has arrived, so that every router knows its next hop.
    pub(crate) fn open(lab: &TestLab) -> Result<Self> {
        let bind =
            |host: &lab::Member| host.namespace().enter(|| UdpSocket::bind((host.address(), 0)));
        let (sender, receiver) = (bind(&lab["host1"])?, bind(&lab["host2"])?);
        set_socket_recv_buffer_size_force(&receiver, 64 << 20)?;
        receiver.set_nonblocking(true)?;
        let mut flow = Self { sender, receiver, sent: Vec::new() };
        flow.catch_up().map(|_| flow)
    }

    /// Sends until `condition` holds, and returns the time for which datagrams were lost.
    pub(crate) fn until(
        &mut self,
        what: &str,
        condition: impl FnMut() -> Result<bool>,
    ) -> Result<Duration> {
        self.loss_during(|| wait_until(what, condition))
    }

    /// Sends while `action` runs, and then until a new datagram arrives.
    pub(crate) fn loss_during(&mut self, action: impl FnOnce() -> Result<()>) -> Result<Duration> {
        let (first, is_done) = (self.sent.len(), AtomicBool::new(false));
        thread::scope(|scope| {
            let sender = scope.spawn(|| {
                while !is_done.load(Ordering::Relaxed) {
                    self.send()?;
                }
                anyhow::Ok(())
            });
            // A failed assertion in `action` must stop the sender too.
            let result = std::panic::catch_unwind(std::panic::AssertUnwindSafe(action));
            is_done.store(true, Ordering::Relaxed);
            result.unwrap_or_else(|panic| std::panic::resume_unwind(panic))?;
            sender.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
        })?;
        let (end, arrived) = self.catch_up()?;
        let lost = (first..end).filter(|number| !arrived.contains(number));
        Ok(lost.map(|number| self.sent[number + 1] - self.sent[number]).sum())
    }

    /// Sends until a hundred new datagrams have arrived. Returns the first of those, and all numbers.
    fn catch_up(&mut self) -> Result<(usize, BTreeSet<usize>)> {
        let (start, first_new, mut arrived) = (Instant::now(), self.sent.len(), BTreeSet::new());
        let mut new = Vec::new();
        while new.len() < 100 {
            anyhow::ensure!(start.elapsed() < Duration::from_secs(30), "the flow does not arrive");
            self.send()?;
            let mut bytes = [0; size_of::<usize>()];
            while self.receiver.recv(&mut bytes).is_ok() {
                let number = usize::from_be_bytes(bytes);
                arrived.insert(number);
                new.extend((number >= first_new).then_some(number));
            }
        }
        Ok((new[0], arrived))
    }

    fn send(&mut self) -> Result<()> {
        self.sender.send_to(&self.sent.len().to_be_bytes(), self.receiver.local_addr()?)?;
        self.sent.push(Instant::now());
        thread::sleep(Self::SPACING);
        Ok(())
    }
}

/// How many lines of a node's log have this text.
fn times_logged(node: &lab::Member, text: &str) -> usize {
    node.log().matches(text).count()
}
