//! Does what may wait for the kernel's RTNL lock without keeping the neighbours waiting.

use std::sync::mpsc::{self, RecvTimeoutError};
use std::thread;
use std::time::Duration;

use anyhow::{Context, Result};
use dataplane::xdp::Dataplane;
use sd_notify::NotifyState;

use crate::{Daemon, HEARTBEAT, notify};

const POLL_INTERVAL: Duration = Duration::from_millis(2);

impl Daemon {
    /// Lends the dataplane to a thread, as for attaching a port, and keeps the protocols going until
    /// `work` is done. Commands for the dataplane and the control socket's clients wait until then.
    pub(crate) fn run_blocking<T: Send>(
        &mut self,
        work: impl FnOnce(&mut Dataplane) -> Result<T> + Send,
    ) -> Result<T> {
        let Self { dataplane, node, ports, origin, .. } = self;
        let (sender, result) = mpsc::sync_channel(1);
        let mut next_heartbeat = origin.elapsed() + HEARTBEAT;
        ports.transmit(node);
        thread::scope(|scope| {
            let thread = thread::Builder::new().name("port set-up".into());
            thread
                .spawn_scoped(scope, move || sender.send(work(dataplane)))
                .context("cannot start a thread")?;
            let mut busy = false;
            loop {
                match result.recv_timeout(if busy { Duration::ZERO } else { POLL_INTERVAL }) {
                    Err(RecvTimeoutError::Timeout) => {}
                    done => return done?,
                }
                busy = ports.receive(node, *origin);
                node.handle_timeout(origin.elapsed());
                ports.transmit(node);
                if next_heartbeat <= origin.elapsed() {
                    next_heartbeat += HEARTBEAT;
                    notify(NotifyState::Watchdog);
                }
            }
        })
    }
}
