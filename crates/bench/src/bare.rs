//! Bare AF_XDP: frames go from one socket to another unread. No AF_XDP switch can do less.

use std::io;
use std::os::fd::AsFd;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread::{self, JoinHandle};

use anyhow::Result;
use dataplane::rig::Wire;
use dataplane::xdp::RING_SIZE;
use dataplane::xdp::umem::{Layout, Socket, Umem};

use crate::pin;
use crate::rig::{Rig, ifindex};

pub(crate) struct BareSocket {
    flags: Arc<Flags>,
    thread: Option<JoinHandle<io::Result<()>>>,
    _wire: Wire,
}

#[derive(Default)]
struct Flags {
    running: AtomicBool,
    done: AtomicBool,
}

impl BareSocket {
    /// It starts paused.
    pub(crate) fn start(rig: &Rig) -> Result<Self> {
        let layout = Layout {
            chunk_size: 2048,
            chunks: RING_SIZE,
            ring_size: RING_SIZE,
            zero_copy: false,
            multi_buffer: false,
        };
        let index = ifindex(rig.dut(), "eth1")?;
        let (mut from, to, wire) = rig.dut().namespace().enter(|| {
            let (umem, _) = Umem::new(layout)?;
            let (from, to) = (umem.bind("eth1", 0)?, umem.bind("eth2", 0)?);
            let wire = Wire::to_socket(index, from.as_fd())?;
            io::Result::Ok((from, to, wire))
        })?;
        (0..layout.chunks).for_each(|chunk| from.fill().push((chunk * layout.chunk_size).into()));
        from.fill().submit();
        let (flags, cpu) = (Arc::new(Flags::default()), rig.cores.forwarding);
        let thread = thread::spawn({
            let flags = flags.clone();
            move || pin(&[cpu]).map(|()| forward(from, to, &flags))
        });
        Ok(Self { flags, thread: Some(thread), _wire: wire })
    }

    pub(crate) fn set_running(&self, running: bool) {
        self.flags.running.store(running, Relaxed);
        self.thread.iter().for_each(|thread| thread.thread().unpark());
    }
}

impl Drop for BareSocket {
    fn drop(&mut self) {
        self.flags.done.store(true, Relaxed);
        self.set_running(true);
        self.thread.take().map(JoinHandle::join);
    }
}

/// There are as many chunks as a ring holds, so no ring can overflow.
fn forward(mut from: Socket, mut to: Socket, flags: &Flags) {
    while !flags.done.load(Relaxed) {
        if !flags.running.load(Relaxed) {
            thread::park();
        }
        (0..from.rx().available()).for_each(|_| to.tx().push(from.rx().pop()));
        from.rx().release();
        to.tx().submit();
        to.kick_tx();
        (0..to.completion().available()).for_each(|_| from.fill().push(to.completion().pop()));
        to.completion().release();
        from.fill().submit();
    }
}
