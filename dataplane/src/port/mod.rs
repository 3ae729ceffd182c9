//! What the control thread holds of one port: its XDP program and its way back to the kernel.

pub(crate) mod drivers;
pub(crate) mod health;
pub(crate) mod native;
pub(crate) mod off_switch;
pub(crate) mod program;
pub(crate) mod traffic;
mod vlan;

use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use self::health::{Health, Stall};
use self::native::{LinkFacts, NativeObstacle};
use self::program::Program;
use self::vlan::StrippingOff;
use crate::ebpf::layout::{self, QUEUES as MAX_QUEUES};
use crate::ebpf::object::{Mode, Object};
use crate::error::Error;
use crate::sys::{DriverSettings, Ethtool, Tap};
use crate::{PortId, PortState};

/// How long to wait for another XDP program to leave a port. The kernel detaches the program of a
/// killed process a moment after the process has gone.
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
    /// Why the port is not in native mode.
    pub native_error: Option<io::Error>,
    pub zero_copy: bool,
    pub queues: u32,
    /// Workers give frames back to Linux by writing them to this TAP. The caller must add the tc
    /// filter that makes those frames arrive on the port itself.
    pub tap: Arc<Tap>,
    pub(crate) mtu: u32,
    pub(crate) program: Program,
    /// The driver can send frames that an XDP program redirects to it.
    pub(crate) takes_redirects: bool,
    /// Until this time no frame is redirected to the port, whatever `takes_redirects` says.
    pub(crate) hold_down: Option<Instant>,
    /// The driver's settings at the time when the port was attached.
    pub(crate) settings: DriverSettings,
    pub(crate) health: Arc<Health>,
    hides_vlan_tags: bool,
    /// Whether the program is the offload program.
    offloads: bool,
    native_obstacle: Option<NativeObstacle>,
    /// Declared after `program`, so that VLAN stripping comes back only when the program has gone.
    stripping_off: Option<StrippingOff>,
}

impl Attachment {
    /// Attaches a program that passes everything to Linux for now.
    pub(crate) fn new(
        spec: PortSpec,
        link: &LinkFacts,
        offload_maps: Option<&Object>,
        workers: usize,
    ) -> Result<Self, Error> {
        let PortSpec { id, name, ifindex, mtu } = spec;
        let ethtool = Ethtool::open().map_err(cannot_ask)?;
        let driver = ethtool.driver(&name).unwrap_or_default();
        // Attaching a program can reset the link, so refuse an unusable port before that.
        let settings = check_queues(&ethtool, &name, workers)?;
        let offloads = offload_maps.is_some();
        let native_obstacle = NativeObstacle::find(&driver, &settings, link, mtu, offloads);
        let load = |veth| Program::load(id, offload_maps, veth);
        // Before Linux 6.8, or without the kernel's BTF, no program can read a veth's tags.
        let for_veth = (driver == "veth" && native_obstacle.is_none() && !link.poses_as_nic)
            .then(|| load(Some(ifindex)).ok())
            .flatten();
        let reads_vlan_tags = for_veth.is_some();
        let mut program = for_veth.map_or_else(|| load(None), Ok).map_err(Error::Load)?;
        let native = match native_obstacle {
            Some(obstacle) => Err(Error::Attach {
                port: name.clone(),
                cause: io::Error::other(format!("it would {obstacle}")),
            }),
            None => attach(&mut program, &name, ifindex, Mode::Native),
        };
        let native_error = match native {
            Err(Error::Attach { cause, .. }) => {
                if reads_vlan_tags {
                    program = load(None).map_err(Error::Load)?;
                }
                attach(&mut program, &name, ifindex, Mode::Generic)?;
                Some(cause)
            }
            result => result.map(|()| None)?,
        };
        // Only a socket buffer can have a partial checksum, and a NIC's driver runs XDP without one.
        let is_virtual = native_error.is_some() || matches!(driver.as_str(), "veth" | "tun");
        // tun falls back to the generic hook for every frame that has offloads.
        let is_generic = native_error.is_some() || driver == "tun";
        program.port().set_flags(layout::PORT_PARTIAL_CHECKSUMS, is_virtual);
        program.port().set_flags(layout::PORT_GENERIC, is_generic);
        program.port().set_flags(layout::PORT_NEEDS_PADDING, drivers::needs_padding(&driver));
        let mut port = Self {
            id,
            settings: DriverSettings::default(),
            hides_vlan_tags: !(reads_vlan_tags && native_error.is_none()),
            name,
            ifindex,
            driver,
            mode: if native_error.is_none() { Mode::Native } else { Mode::Generic },
            native_error,
            zero_copy: false,
            queues: 0,
            tap: Arc::new(Tap::create("cutthru%d").map_err(Error::tap)?),
            mtu,
            program,
            takes_redirects: false,
            hold_down: None,
            health: Arc::default(),
            offloads,
            native_obstacle,
            stripping_off: None,
        };
        port.keep_vlan_tags();
        // Some drivers change their queues when a program is attached.
        port.settings = check_queues(&ethtool, &port.name, workers)?;
        port.queues = port.settings.rx_queues;
        Ok(port)
    }

    /// Turns the driver's VLAN stripping off, if it can, until the port is detached.
    fn keep_vlan_tags(&mut self) {
        // On these devices the tag is taken out by the peer or by the link below, so their own
        // setting has no effect.
        if !matches!(self.driver.as_str(), "veth" | "macvlan" | "ipvlan" | "bridge") {
            let result = StrippingOff::new(self.ifindex);
            self.hides_vlan_tags = result.is_err();
            self.stripping_off = result.ok().flatten();
        }
    }

    /// Why the port has to be attached anew, if its driver's settings have changed under it.
    pub fn outdated_by(&self, now: &DriverSettings) -> Option<&'static str> {
        let then = &self.settings;
        if (now.rx_queues, now.tx_queues) != (then.rx_queues, then.tx_queues) {
            Some("the number of its queues has changed")
        } else if self.zero_copy && now.rx_ring != then.rx_ring {
            Some("the size of its RX ring has changed")
        } else if now.strips_vlan_tags && !then.strips_vlan_tags && self.driver != "veth" {
            Some("VLAN stripping has been turned on")
        } else {
            None
        }
    }

    /// Why native mode was not tried when the port was attached.
    #[doc(hidden)]
    pub fn native_obstacle(&self) -> Option<NativeObstacle> {
        self.native_obstacle
    }

    /// What [`Self::native_obstacle`] would be if the port were attached now.
    #[doc(hidden)]
    pub fn native_obstacle_with(
        &self,
        settings: &DriverSettings,
        link: &LinkFacts,
        mtu: u32,
    ) -> Option<NativeObstacle> {
        NativeObstacle::find(&self.driver, settings, link, mtu, self.offloads)
    }

    /// Whether the driver would drop frames that XDP redirects to it from some of the CPUs.
    #[doc(hidden)]
    pub fn lacks_a_queue_for_some_cpu(&self) -> bool {
        self.offloads && !drivers::sends_from_every_cpu(&self.driver, self.queues)
    }

    pub(crate) fn zero_copy_obstacle(&self) -> Option<&'static str> {
        let generic = (self.mode == Mode::Generic).then_some("it cannot use native XDP");
        generic.or(drivers::zero_copy_defect(&self.driver))
    }

    /// Whether a tagged frame may look untagged to the XDP program.
    pub fn hides_vlan_tags(&self) -> bool {
        self.hides_vlan_tags
    }

    /// The stall that a worker has found, if any; they look at each snapshot. The only cure is to
    /// detach the port and attach it again.
    pub fn stall(&self) -> Option<Stall> {
        self.health.stall.get().copied()
    }

    pub(crate) fn set_state(&self, state: &PortState) {
        self.health.link_up.store(state.up, Relaxed);
        self.program.port().set_state(state);
    }

    pub(crate) fn set_gate_shut(&self, is_shut: bool) {
        self.program.port().set_flags(layout::PORT_GATE_SHUT, is_shut);
    }

    /// False once the interface has been deleted, or moved to another namespace.
    pub fn is_attached(&self) -> bool {
        self.program.is_attached()
    }

    pub(crate) fn sees_partial_checksums(&self) -> bool {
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
        destinations: std::collections::BTreeMap<std::net::Ipv4Addr, program::Destination>,
    ) -> io::Result<()> {
        self.program.set_destinations(destinations)
    }
}

fn attach(program: &mut Program, port: &str, ifindex: u32, mode: Mode) -> Result<(), Error> {
    let deadline = Instant::now() + ATTACH_TIMEOUT;
    loop {
        let Err(cause) = program.attach(ifindex, mode) else { return Ok(()) };
        if !matches!(cause.raw_os_error(), Some(libc::EBUSY | libc::EEXIST)) {
            return Err(Error::Attach { port: port.to_owned(), cause });
        }
        if Instant::now() > deadline {
            return Err(Error::Occupied { port: port.to_owned() });
        }
        std::thread::sleep(Duration::from_millis(10));
    }
}

/// Returns the port's settings, or an error unless every worker can have an RX and a TX queue.
fn check_queues(ethtool: &Ethtool, name: &str, workers: usize) -> Result<DriverSettings, Error> {
    let settings = ethtool.settings(name).map_err(cannot_ask)?;
    let (port, rx) = (name.to_owned(), settings.rx_queues);
    match rx.min(settings.tx_queues) {
        _ if rx > MAX_QUEUES => Err(Error::TooManyQueues { port, queues: rx, max: MAX_QUEUES }),
        queues if (queues as usize) < workers => Err(Error::TooFewQueues { port, queues, workers }),
        _ => Ok(settings),
    }
}

fn cannot_ask(cause: io::Error) -> Error {
    Error::system("ask the driver about its queues", "check that the port still exists")(cause)
}
