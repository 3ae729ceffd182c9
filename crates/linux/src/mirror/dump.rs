//! Reads Linux's tables whole, on a thread of its own, since that waits for the RTNL lock.

use std::io;
use std::sync::Arc;
use std::sync::mpsc::{self, Receiver, Sender, SyncSender, TryRecvError};

use netlink_sys::Socket;
use netlink_sys::protocols::NETLINK_ROUTE;
use rustix::event::{PollFd, PollFlags, poll};

use super::local_table;
use super::neighbor::NDMSG_LEN;
use super::next_hop::{NHMSG_LEN, RTM_GETNEXTHOP};
use super::route::RTMSG_LEN;
use crate::interface::{IFINFOMSG_LEN, LOOPBACK};
use crate::netlink::{BUFFER_LEN, Bytes, NLM_F_DUMP, Request};

/// Changes arrive among the tables, and wait behind no more parts than this.
const QUEUED_PARTS: usize = 16;

pub(super) struct Dumper {
    requests: Sender<()>,
    parts: Receiver<Part>,
}

/// What the thread has read. Its last part is `End(Routes)` or `Failed`.
pub(super) enum Part {
    Messages(Vec<u8>),
    /// Linux has dropped some changes.
    Overrun,
    LocalTableComesFirst,
    End(Table),
    Failed,
}

#[derive(Clone, Copy)]
pub(super) enum Table {
    NextHops,
    Neighbors,
    Routes,
}

struct Reader<W> {
    socket: Arc<Socket>,
    parts: SyncSender<Part>,
    wake: W,
}

impl Dumper {
    pub(super) fn start(socket: Arc<Socket>, wake: impl Fn() + Send + 'static) -> io::Result<Self> {
        let (requests, received) = mpsc::channel();
        let (sender, parts) = mpsc::sync_channel(QUEUED_PARTS);
        let reader = Reader { socket, parts: sender, wake };
        std::thread::Builder::new().name("table dump".into()).spawn(move || {
            for () in received {
                reader.read_tables().unwrap_or_else(|_| reader.pass_on(Part::Failed));
            }
        })?;
        Ok(Self { requests, parts })
    }

    /// The socket is the thread's until its last part.
    pub(super) fn request(&self) {
        // If the thread is gone, `poll` says so.
        let _ = self.requests.send(());
    }

    pub(super) fn poll(&self) -> io::Result<Option<Part>> {
        match self.parts.try_recv() {
            Err(TryRecvError::Disconnected) => Err(io::ErrorKind::BrokenPipe.into()),
            result => Ok(result.ok()),
        }
    }
}

impl<W: Fn()> Reader<W> {
    fn read_tables(&self) -> io::Result<()> {
        wait_for_change_in_progress();
        if local_table::comes_first() {
            self.pass_on(Part::LocalTableComesFirst);
        }
        [Table::NextHops, Table::Neighbors, Table::Routes].into_iter().try_for_each(|table| {
            self.read(table)?;
            self.pass_on(Part::End(table));
            Ok(())
        })
    }

    fn read(&self, table: Table) -> io::Result<()> {
        let mut routes = [0; RTMSG_LEN];
        routes[0] = libc::AF_INET as u8;
        let request = match table {
            Table::NextHops => Request::new(NETLINK_ROUTE, RTM_GETNEXTHOP, &[0; NHMSG_LEN]),
            Table::Neighbors => Request::new(NETLINK_ROUTE, libc::RTM_GETNEIGH, &[0; NDMSG_LEN]),
            Table::Routes => Request::new(NETLINK_ROUTE, libc::RTM_GETROUTE, &routes),
        };
        match request.send(&self.socket, NLM_F_DUMP) {
            // The dump has begun all the same, and goes on as we make room.
            Err(error) if error.raw_os_error() == Some(libc::ENOBUFS) => {}
            result => result?,
        }
        let mut buffer = Vec::with_capacity(BUFFER_LEN);
        loop {
            buffer.clear();
            match self.socket.recv(&mut buffer, 0) {
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => {
                    // A signal may end the wait early, which does no harm.
                    let _ = poll(&mut [PollFd::new(&*self.socket, PollFlags::IN)], None);
                }
                Err(error) if error.raw_os_error() == Some(libc::ENOBUFS) => {
                    self.pass_on(Part::Overrun);
                }
                result => {
                    result?;
                    self.pass_on(Part::Messages(buffer.clone()));
                    if let Some(outcome) = end_of_dump(Bytes(&buffer)) {
                        return outcome;
                    }
                }
            }
        }
    }

    fn pass_on(&self, part: Part) {
        let _ = self.parts.send(part);
        (self.wake)();
    }
}

fn end_of_dump(mut messages: Bytes) -> Option<io::Result<()>> {
    let (_, _, end) = std::iter::from_fn(|| messages.take_message())
        .find(|&(kind, ..)| matches!(kind.into(), libc::NLMSG_DONE | libc::NLMSG_ERROR))?;
    Some(match end.u32_at(0).unwrap_or(0).cast_signed() {
        0.. => Ok(()),
        code => Err(io::Error::from_raw_os_error(code.saturating_neg())),
    })
}

/// Linux announces the loss of a link, an address or a nexthop before it removes their routes, and
/// recent kernels list routes without waiting for that. A change to a link does wait, even an empty one.
fn wait_for_change_in_progress() {
    let mut header = [0; IFINFOMSG_LEN];
    header[4..8].copy_from_slice(&LOOPBACK.to_ne_bytes());
    // The answer does not matter, only that it has come.
    let _ = Request::new(NETLINK_ROUTE, libc::RTM_SETLINK, &header).execute(0);
}
