//! Bare AF_XDP: frames go from one socket to another unread. No AF_XDP switch can do less.

use std::io;
use std::os::fd::AsFd;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread::{self, JoinHandle};

use anyhow::Result;
use dataplane::rig::Wire;
use dataplane::xdp::direct::Repeater;

use crate::cores::pin;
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
        let index = ifindex(rig.dut(), "eth1")?;
        let (repeater, wire) = rig.dut().namespace().enter(|| {
            let repeater = Repeater::open("eth1", "eth2")?;
            let wire = Wire::to_socket(index, repeater.as_fd())?;
            io::Result::Ok((repeater, wire))
        })?;
        let (flags, cpu) = (Arc::new(Flags::default()), rig.cores.forwarding);
        let thread = thread::spawn({
            let flags = flags.clone();
            move || pin(&[cpu]).map(|()| forward(repeater, &flags))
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

fn forward(mut repeater: Repeater, flags: &Flags) {
    while !flags.done.load(Relaxed) {
        if !flags.running.load(Relaxed) {
            thread::park();
        }
        repeater.repeat();
    }
}
