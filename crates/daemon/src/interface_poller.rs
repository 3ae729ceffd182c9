//! Watches what changes about an interface without a netlink message.
//!
//! Asking takes the kernel's RTNL lock, which others may hold for seconds while a NIC resets or
//! namespaces come and go. The control thread would miss its ACKs, so the routine asking is done
//! by a thread of its own.

use std::io;
use std::sync::mpsc::{self, Receiver, SyncSender};

use dataplane::sys::Ethtool;
use linux::interface::{Interface, Sysctls};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Facts {
    pub(crate) sysctls: Sysctls,
    pub(crate) queues: u32,
    pub(crate) takes_redirects: bool,
}

pub(crate) struct Survey {
    questions: SyncSender<Vec<(Interface, Facts)>>,
    news: Receiver<()>,
}

impl Facts {
    pub(crate) fn of(interface: &Interface) -> io::Result<Self> {
        Ok(Self {
            sysctls: interface.sysctls(),
            queues: Ethtool::open()?.queues(&interface.name)?,
            takes_redirects: interface.takes_xdp_redirects(),
        })
    }
}

impl Survey {
    pub(crate) fn start(registry: &mio::Registry) -> io::Result<Self> {
        let waker = mio::Waker::new(registry, mio::Token(0))?;
        let (questions, asked) = mpsc::sync_channel::<Vec<(Interface, Facts)>>(1);
        let (tell, news) = mpsc::sync_channel(1);
        std::thread::Builder::new().name("survey".into()).spawn(move || {
            for beliefs in asked {
                if beliefs.iter().any(|(interface, old)| Facts::of(interface).ok() != Some(*old)) {
                    let _ = tell.try_send(());
                    let _ = waker.wake();
                }
            }
        })?;
        Ok(Self { questions, news })
    }

    /// Has these checked, unless an earlier check is still waiting its turn.
    pub(crate) fn check(&self, beliefs: Vec<(Interface, Facts)>) {
        let _ = self.questions.try_send(beliefs);
    }

    pub(crate) fn found_a_change(&self) -> bool {
        self.news.try_recv().is_ok()
    }
}
