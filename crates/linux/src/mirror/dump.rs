//! Dumps Linux's nexthop objects, neighbours and routes. A dump can wait for the kernel's RTNL
//! lock, so it runs on a thread of its own.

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

/// Parts that the thread may read ahead. Notifications arrive between the parts of a dump, so a
/// short queue keeps their delay short.
const QUEUED_PARTS: usize = 16;

/// The control thread's handle on the dump thread.
pub(super) struct Dumper {
    requests: Sender<()>,
    parts: Receiver<Part>,
}

/// What the dump thread passes to the control thread. A refresh ends with `End(Routes)` or `Failed`.
pub(super) enum Part {
    Messages(Vec<u8>),
    /// The socket was full, and Linux has dropped notifications.
    Overrun,
    /// Linux looks in the local table before the main one; see `local_table`.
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

    /// Starts a refresh. The caller must not read the socket until `poll` has returned its last part.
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
            // The socket had no room for the first part. Linux has started the dump nevertheless, and
            // continues it as we read.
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

/// The dump's result, if its last message is among these.
fn end_of_dump(mut messages: Bytes) -> Option<io::Result<()>> {
    let (_, _, end) = std::iter::from_fn(|| messages.take_message())
        .find(|&(kind, ..)| matches!(kind.into(), libc::NLMSG_DONE | libc::NLMSG_ERROR))?;
    Some(match end.u32_at(0).unwrap_or(0).cast_signed() {
        0.. => Ok(()),
        code => Err(io::Error::from_raw_os_error(code.saturating_neg())),
    })
}

/// Waits until the RTNL lock is free, by making an empty change to the loopback interface.
///
/// Linux announces that a link, an address or a nexthop object has gone before it deletes their
/// routes, and holds the lock meanwhile. Recent kernels dump routes without taking the lock, so a
/// dump that started at once could still list those routes.
fn wait_for_change_in_progress() {
    let mut header = [0; IFINFOMSG_LEN];
    header[4..8].copy_from_slice(&LOOPBACK.to_ne_bytes());
    // The answer does not matter, only that it has come.
    let _ = Request::new(NETLINK_ROUTE, libc::RTM_SETLINK, &header).execute(0);
}
