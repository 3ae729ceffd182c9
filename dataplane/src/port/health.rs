//! Whether a port still works, as its workers tell the control thread.

use std::sync::OnceLock;
use std::sync::atomic::AtomicBool;

/// The direction in which a port has stopped working.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stall {
    /// Frames wait in a TX ring, and none completes.
    Tx,
    /// The driver asks for buffers, though it holds more than its ring takes.
    Rx,
}

/// Shared by a port's sockets and the control thread.
#[derive(Debug, Default)]
pub(crate) struct Health {
    /// Set by the control thread. A link that is down sends nothing, which is not a stall.
    pub(crate) link_up: AtomicBool,
    /// Set by the first worker that notices one.
    pub(crate) stall: OnceLock<Stall>,
}
