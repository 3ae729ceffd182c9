//! Lets another process hand a port's traffic back to Linux.
//!
//! A killed node's XDP programs stay attached until the kernel has closed its descriptors, one
//! grace period after another. Until then they would feed dead sockets, or go on pushing labels.

use std::io;
use std::os::fd::OwnedFd;

use super::Attachment;
use crate::ebpf::layout;
use crate::ebpf::map::{Map, Shared};

/// The settings that a port's XDP program reads. Holding them does not keep the program attached.
#[derive(Debug)]
pub struct OffSwitch(Shared<layout::node>);

impl Attachment {
    /// A descriptor for [`OffSwitch::open`].
    #[doc(hidden)]
    pub fn off_switch(&self) -> io::Result<OwnedFd> {
        self.program.node_map().map(Map::into_fd)
    }
}

impl OffSwitch {
    pub fn open(fd: OwnedFd) -> io::Result<Self> {
        Map::from_fd(fd)?.share().map(Self)
    }

    /// Makes every program that reads these settings pass all frames to Linux.
    pub fn turn_off(&self) {
        for port in self.0.iter().flat_map(|node| &node.ports) {
            port.set_flags(layout::PORT_ACTIVE, false);
        }
    }
}
