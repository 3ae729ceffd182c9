//! Asks Linux which path of a multipath route it takes for a host pair, as `ip route get` does.
//!
//! The question waits for the RTNL lock, so a thread of its own asks it.

use std::io;
use std::sync::mpsc::{self, Receiver, Sender};

use control::routing::PathQuestion;
use netlink_sys::protocols::NETLINK_ROUTE;

use super::Wake;
use super::route::{self, Hop, RTMSG_LEN};
use crate::netlink::Request;

/// Questions that may be with the thread. A new pair waits behind no more than these.
const MAX_UNANSWERED: usize = 64;

/// The control thread's handle on the thread that asks. Answers come in the questions' order.
pub(super) struct PathLookup {
    /// Each with the interface index of its port.
    questions: Sender<(PathQuestion, u32)>,
    answers: Receiver<(PathQuestion, Option<Hop>)>,
    unanswered: usize,
}

impl PathLookup {
    pub(super) fn start(wake: Wake) -> io::Result<Self> {
        let (questions, received) = mpsc::channel();
        let (sender, answers) = mpsc::channel();
        std::thread::Builder::new().name("path lookup".into()).spawn(move || {
            for (question, ifindex) in received {
                let _ = sender.send((question, look_up(question, ifindex)));
                wake();
            }
        })?;
        Ok(Self { questions, answers, unanswered: 0 })
    }

    pub(super) fn has_room(&self) -> bool {
        self.unanswered < MAX_UNANSWERED
    }

    pub(super) fn ask(&mut self, question: PathQuestion, ifindex: u32) {
        self.unanswered += usize::from(self.questions.send((question, ifindex)).is_ok());
    }

    /// The next answer. It has a next hop if Linux would forward the datagram.
    pub(super) fn poll(&mut self) -> Option<(PathQuestion, Option<Hop>)> {
        self.answers.try_recv().ok().inspect(|_| self.unanswered -= 1)
    }
}

/// With an incoming interface, Linux routes a dummy datagram just as it routes those it forwards.
fn look_up(question: PathQuestion, ifindex: u32) -> Option<Hop> {
    let mut header = [0; RTMSG_LEN];
    header[..3].copy_from_slice(&[libc::AF_INET as u8, 32, 32]);
    let request = Request::new(NETLINK_ROUTE, libc::RTM_GETROUTE, &header)
        .with_value(libc::RTA_SRC, &question.source.octets())
        .with_value(libc::RTA_DST, &question.destination.octets())
        .with_value(libc::RTA_IIF, &ifindex.to_ne_bytes());
    request.get(route::chosen_hop).ok()?
}
