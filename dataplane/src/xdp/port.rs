//! What the control thread holds of one port: its XDP program and its way back to the kernel.

use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::error::Error;
use super::layout::{self, QUEUES as MAX_QUEUES};
use super::object::{Mode, Object};
use super::program::Program;
use crate::PortId;
use crate::sys::{Ethtool, Tap};

/// The program of a process that has just been killed goes a moment later.
const ATTACH_TIMEOUT: Duration = Duration::from_secs(1);

/// An interface to attach to.
#[derive(Clone, Debug)]
pub struct PortSpec {
    pub id: PortId,
    pub name: String,
    pub ifindex: u32,
    pub mtu: u32,
}

/// A port that the dataplane has attached to.
#[derive(Debug)]
pub struct Attachment {
    pub id: PortId,
    pub name: String,
    pub ifindex: u32,
    pub driver: String,
    pub mode: Mode,
    /// Why the driver refused native mode.
    pub native_error: Option<io::Error>,
    /// As the kernel reports it.
    pub zero_copy: bool,
    pub queues: u32,
    /// Frames written here must be made to arrive on the port.
    pub tap: Arc<Tap>,
    pub(super) mtu: u32,
    pub(super) program: Program,
    /// The driver can send frames that an XDP program redirects to it.
    pub(super) takes_redirects: bool,
    /// Until then, `takes_redirects` is not believed.
    pub(super) hold_down: Option<Instant>,
}

impl Attachment {
    /// Attaches a program that passes everything to Linux for now.
    pub(super) fn new(
        spec: PortSpec,
        offload_maps: Option<&Object>,
        workers: usize,
    ) -> Result<Self, Error> {
        let PortSpec { id, name, ifindex, mtu } = spec;
        let mut program = Program::load(id, offload_maps).map_err(Error::Load)?;
        let deadline = Instant::now() + ATTACH_TIMEOUT;
        let mut attach = |mode| loop {
            let Err(cause) = program.attach(ifindex, mode) else { return Ok(()) };
            if !matches!(cause.raw_os_error(), Some(libc::EBUSY | libc::EEXIST)) {
                return Err(Error::Attach { port: name.clone(), cause });
            }
            if Instant::now() > deadline {
                return Err(Error::Occupied { port: name.clone() });
            }
            std::thread::sleep(Duration::from_millis(10));
        };
        let native_error = match attach(Mode::Native) {
            Err(Error::Attach { cause, .. }) => {
                attach(Mode::Generic)?;
                Some(cause)
            }
            result => result.map(|()| None)?,
        };

        // Counted only now: some drivers change their queues when a program is attached.
        let asking =
            || Error::system("ask the driver about its queues", "check that the port still exists");
        let ethtool = Ethtool::open().map_err(asking())?;
        let queues = ethtool.queues(&name).map_err(asking())?;
        if queues > MAX_QUEUES {
            return Err(Error::TooManyQueues { port: name, queues, max: MAX_QUEUES });
        }
        if (queues as usize) < workers {
            return Err(Error::TooFewQueues { port: name, queues, workers });
        }
        let driver = ethtool.driver(&name).unwrap_or_default();
        // Only a socket buffer can have a partial checksum, and a NIC's driver runs XDP without one.
        let is_virtual = native_error.is_some() || matches!(driver.as_str(), "veth" | "tun");
        program.port().set_flags(layout::PORT_PARTIAL_CHECKSUMS, is_virtual);
        Ok(Self {
            id,
            name,
            ifindex,
            driver,
            mode: if native_error.is_none() { Mode::Native } else { Mode::Generic },
            native_error,
            zero_copy: false,
            queues,
            tap: Arc::new(Tap::create("cutthru%d").map_err(Error::tap)?),
            mtu,
            program,
            takes_redirects: false,
            hold_down: None,
        })
    }

    /// False once the interface has been deleted, or moved to another namespace.
    pub fn is_attached(&self) -> bool {
        self.program.is_attached()
    }

    pub(super) fn sees_partial_checksums(&self) -> bool {
        self.program.port().has_flag(layout::PORT_PARTIAL_CHECKSUMS)
    }

    /// Until this is on, and once it is off again, Linux forwards the port's traffic.
    pub fn set_active(&self, active: bool) {
        self.program.port().set_flags(layout::PORT_ACTIVE, active);
    }

    /// Whether frames with a synonymous flow label are ours to forward.
    pub fn set_sfl(&self, enabled: bool) {
        self.program.port().set_flags(layout::PORT_SFL, enabled);
    }

    pub fn set_destinations(
        &mut self,
        destinations: std::collections::BTreeMap<std::net::Ipv4Addr, super::Destination>,
    ) -> io::Result<()> {
        self.program.set_destinations(destinations)
    }
}
