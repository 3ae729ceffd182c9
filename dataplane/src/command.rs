//! All that passes between the control plane and an engine.

use std::ops::AddAssign;
use std::time::Duration;

use ipnet::Ipv4Net;
use shim_atm::{FlowId, Label, Mac};

use crate::engine::router::{NeighbourId, PortId, RoutingChange};

/// A change to, or a question for, every engine of a node. Commands are applied in order, and never lost.
#[derive(Clone, Debug, PartialEq)]
pub enum Command {
    Routing(RoutingChange),
    SetPolicy(Box<Policy>),

    /// Frames that arrive with this label belong to `flow`. They are popped until it is joined.
    BindIn {
        port: PortId,
        label: Label,
        flow: FlowId,
    },
    Join {
        port: PortId,
        label: Label,
        cut: CutThrough,
    },
    UnbindIn {
        port: PortId,
        label: Label,
    },
    /// Datagrams of `flow` that are routed to the port's peer leave with this label.
    BindOut {
        port: PortId,
        flow: FlowId,
        label: Label,
    },
    UnbindOut {
        port: PortId,
        flow: FlowId,
    },

    /// What goes to this neighbour for `prefix` carries this SFL; none ends the marking.
    Mark {
        port: PortId,
        prefix: Ipv4Net,
        with: Option<(Mac, u32)>,
    },
    /// Starts counting a label that we granted.
    AcceptSfl {
        port: PortId,
        sfl: u32,
    },
    RefuseSfl {
        port: PortId,
        sfl: u32,
    },
    /// Forgets what was sent with an SFL.
    ForgetSfl {
        port: PortId,
        sfl: u32,
    },

    /// Answered with one [`Reading`]. Answers come in order, so each also confirms what went before.
    Read(UsageKey),
    /// Answered, per port, once every frame queued on it so far has left.
    Drain {
        port: PortId,
        ticket: u64,
    },
}

/// How an incoming label is cut through.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct CutThrough {
    /// The outgoing port and label; none for a flow that is popped, or is multicast.
    pub to: Option<(PortId, Label)>,
    /// The route's MTU when the labels were joined. Forwarding uses the MTU of the moment.
    pub mtu: u16,
    /// No Type 1 flow can hide under this Type 2 label, so its TCP and UDP need not be popped.
    pub whole_pair: bool,
}

/// Names a binding or an SFL whose packets are counted.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum UsageKey {
    /// Always zero: a read that only confirms earlier commands.
    Nothing,
    In(PortId, Label),
    Out(PortId, FlowId),
    SflSent(PortId, u32),
    SflReceived(PortId, u32),
}

/// Packets and their bytes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Usage {
    pub packets: u64,
    /// A flow counts whole IP datagrams; an SFL counts all that follows it.
    pub bytes: u64,
}

impl Usage {
    #[inline]
    pub fn count(&mut self, bytes: usize) {
        self.packets += 1;
        self.bytes += bytes as u64;
    }
}

impl AddAssign for Usage {
    fn add_assign(&mut self, other: Self) {
        self.packets += other.packets;
        self.bytes += other.bytes;
    }
}

/// The answer to [`Command::Read`].
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Reading {
    pub usage: Usage,
    /// When an incoming label last carried a frame.
    pub used_at: Tick,
}

impl AddAssign for Reading {
    fn add_assign(&mut self, other: Self) {
        self.usage += other.usage;
        self.used_at = self.used_at.max(other.used_at);
    }
}

/// A coarse time that fits a table entry, and lasts for eight years.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Tick(pub u32);

impl Tick {
    pub const PER_SECOND: u32 = 16;

    #[inline]
    pub fn at(time: Duration) -> Self {
        let fraction = time.subsec_nanos() / (1_000_000_000 / Self::PER_SECOND);
        Self((time.as_secs() as u32).wrapping_mul(Self::PER_SECOND) + fraction)
    }
}

/// Which flows an engine reports: those with `packets` packets within `window` seconds.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Policy {
    /// Report Type 2 flows only.
    pub host_pairs: bool,
    pub packets: u16,
    pub window: u16,
    pub never_ports: Vec<u16>,
    pub always_ports: Vec<u16>,
}

/// A hint from an engine. One that is lost comes again while its cause lasts.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Report {
    /// A flow from the port's peer has earned a label.
    Flow { port: PortId, flow: FlowId },
    /// A packet needed a neighbour that was being watched.
    NeighbourUsed(NeighbourId),
}
