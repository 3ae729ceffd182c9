//! A small second process that acts for the node if that is killed, or panics.
//!
//! Left alone, the peers would send labels into the void for three seconds. So for each port the
//! guard holds the packet socket, the XDP program's off switch, and the RSTACK that would end the
//! adjacency. It uses them the moment that the control thread is gone, and then exits.
//!
//! This file is the node's side, and `process` is the guard's.

mod process;

use std::collections::BTreeMap;
use std::io::{self, IoSlice};
use std::mem::MaybeUninit;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::process::{Child, Command, Stdio};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use dataplane::PortId;
use dataplane::sys::{Lifeline, PacketSocket};
use rustix::net::{
    self, AddressFamily, SendAncillaryBuffer, SendAncillaryMessage, SendFlags, Shutdown,
    SocketFlags, SocketType,
};
use tracing::warn;

pub use self::process::run as run_crash_guard;
use crate::Daemon;

/// What `ps` shows. It lacks the program's name, so that killing the node by name spares the guard.
const NAME: &std::ffi::CStr = c"crash-guard";
/// A guard that has not left by then, because someone has stopped it, is killed.
const EXIT_TIMEOUT: Duration = Duration::from_secs(1);

const UNGUARDED: &str = "if this node is killed, labelled traffic is lost for 3 s";

/// Some thread is printing its panic, and will then end the process.
static HAS_PANICKED: AtomicBool = AtomicBool::new(false);

/// Whether this process was started by a node, and should call [`run_crash_guard`].
pub fn is_crash_guard() -> bool {
    std::env::args_os().next().is_some_and(|name| name.as_encoded_bytes() == NAME.to_bytes())
}

pub(crate) struct CrashGuard {
    child: Child,
    /// The guard's standard input. The first message brings the lifeline. Each later one is a port's
    /// number and any RSTACK, with the port's socket and off switch; without those, the port is gone.
    channel: Arc<OwnedFd>,
    _lifeline: Lifeline,
    told: BTreeMap<PortId, Told>,
}

/// What the guard holds for a port.
struct Told {
    socket: Weak<PacketSocket>,
    farewell: Option<Vec<u8>>,
}

impl CrashGuard {
    /// Runs this program again, under the guard's name. Call it on the control thread.
    pub(crate) fn start() -> Option<Self> {
        let warn = |error: &io::Error| warn!("cannot start the crash guard ({error}); {UNGUARDED}");
        Self::spawn().inspect_err(warn).ok()
    }

    fn spawn() -> io::Result<Self> {
        let (channel, far_end) = net::socketpair(
            AddressFamily::UNIX,
            SocketType::SEQPACKET,
            SocketFlags::CLOEXEC,
            None,
        )?;
        let (channel, lifeline) = (Arc::new(channel), Lifeline::hold()?);
        send(&channel, &[0], &[lifeline.as_fd()])?;
        let mut command = Command::new("/proc/self/exe");
        command.arg0(&*NAME.to_string_lossy());
        // In a group of its own, it outlives a signal to the node's whole group.
        let child = command.process_group(0).stdin(far_end).stdout(Stdio::null()).spawn()?;

        // Printing a backtrace is slow, so the guard is set off before that.
        let (alarm, report) = (Arc::downgrade(&channel), std::panic::take_hook());
        std::panic::set_hook(Box::new(move |panic| {
            HAS_PANICKED.store(true, Ordering::SeqCst);
            alarm.upgrade().iter().for_each(set_off);
            report(panic);
        }));
        Ok(Self { child, channel, _lifeline: lifeline, told: BTreeMap::new() })
    }
}

impl Drop for CrashGuard {
    /// After a stop in good order the guard holds no RSTACK. After an error it does, and sends them.
    fn drop(&mut self) {
        set_off(&self.channel);
        let start = Instant::now();
        while matches!(self.child.try_wait(), Ok(None)) && start.elapsed() < EXIT_TIMEOUT {
            std::thread::sleep(Duration::from_millis(1));
        }
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

impl Daemon {
    /// Tells the guard what has changed. What it cannot take now is tried again in the next turn.
    pub(crate) fn update_crash_guard(&mut self) {
        // The guard has ended the adjacencies. Nobody would end new ones, so send nothing more.
        while HAS_PANICKED.load(Ordering::SeqCst) {
            std::thread::park();
        }
        let Some(CrashGuard { channel, told, .. }) = &mut self.crash_guard else { return };
        let socket_of = |id| self.ports.get(id)?.packet_socket();
        told.retain(|&id, _| socket_of(id).is_some() || send(channel, &[id.0], &[]).is_err());
        for port in &self.ports.all {
            let (Some(socket), Some(attachment)) =
                (port.packet_socket(), self.dataplane.port(port.id))
            else {
                continue;
            };
            let new =
                Told { socket: Arc::downgrade(socket), farewell: self.node.farewell(port.id) };
            let is_same =
                |old: &Told| old.socket.ptr_eq(&new.socket) && old.farewell == new.farewell;
            if told.get(&port.id).is_some_and(is_same) {
                continue;
            }
            let message = [&[port.id.0], new.farewell.as_deref().unwrap_or_default()].concat();
            let tell = |switch: OwnedFd| send(channel, &message, &[socket.as_fd(), switch.as_fd()]);
            if attachment.off_switch().and_then(tell).is_ok() {
                told.insert(port.id, new);
            }
        }
    }

    /// Replaces a guard that has been killed. One that failed by itself would only fail again.
    pub(crate) fn check_crash_guard(&mut self) {
        let Some(guard) = &mut self.crash_guard else { return };
        let Ok(Some(status)) = guard.child.try_wait() else { return };
        self.crash_guard = None;
        if status.signal() == Some(libc::SIGKILL) {
            self.crash_guard = CrashGuard::start();
        } else {
            warn!("the crash guard has ended ({status}); {UNGUARDED}");
        }
    }
}

fn set_off(channel: &Arc<OwnedFd>) {
    let _ = net::shutdown(channel, Shutdown::Write);
}

fn send(channel: &OwnedFd, message: &[u8], fds: &[BorrowedFd<'_>]) -> io::Result<()> {
    let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(2))];
    let mut control = SendAncillaryBuffer::new(&mut space);
    control.push(SendAncillaryMessage::ScmRights(fds));
    let flags = SendFlags::DONTWAIT | SendFlags::NOSIGNAL;
    Ok(net::sendmsg(channel, &[IoSlice::new(message)], &mut control, flags).map(drop)?)
}
