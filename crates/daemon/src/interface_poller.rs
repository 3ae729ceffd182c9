//! Watches what changes about an interface without a netlink message.
//!
//! Asking takes the kernel's RTNL lock, which others may hold for seconds while a NIC resets or
//! namespaces come and go. The control thread would miss its ACKs, so the routine asking is done
//! by a thread of its own.

use std::io;
use std::sync::mpsc::{self, Receiver, SyncSender};

use dataplane::sys::Ethtool;
use linux::interface::{Interface, Sysctls};

/// The settings of an interface that have to be polled.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct InterfaceState {
    pub(crate) sysctls: Sysctls,
    pub(crate) queues: u32,
    pub(crate) takes_redirects: bool,
}

pub(crate) struct InterfacePoller {
    requests: SyncSender<Vec<(Interface, InterfaceState)>>,
    changes: Receiver<()>,
}

impl InterfaceState {
    pub(crate) fn of(interface: &Interface) -> io::Result<Self> {
        Ok(Self {
            sysctls: interface.sysctls(),
            queues: Ethtool::open()?.queues(&interface.name)?,
            takes_redirects: interface.takes_xdp_redirects(),
        })
    }
}

impl InterfacePoller {
    pub(crate) fn start(registry: &mio::Registry) -> io::Result<Self> {
        let waker = mio::Waker::new(registry, mio::Token(0))?;
        let (requests, received) = mpsc::sync_channel::<Vec<(Interface, InterfaceState)>>(1);
        let (changed, changes) = mpsc::sync_channel(1);
        std::thread::Builder::new().name("interface poll".into()).spawn(move || {
            for known_states in received {
                if known_states
                    .iter()
                    .any(|(interface, old)| InterfaceState::of(interface).ok() != Some(*old))
                {
                    let _ = changed.try_send(());
                    let _ = waker.wake();
                }
            }
        })?;
        Ok(Self { requests, changes })
    }

    /// Asks the thread to compare these with the kernel, unless an earlier request is still queued.
    pub(crate) fn check(&self, known_states: Vec<(Interface, InterfaceState)>) {
        let _ = self.requests.try_send(known_states);
    }

    pub(crate) fn has_changes(&self) -> bool {
        self.changes.try_recv().is_ok()
    }
}
