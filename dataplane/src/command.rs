//! All that passes between the control plane and an engine.

use std::net::Ipv4Addr;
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

    /// From this time on, datagrams leave without labels, until a later deadline comes. Only the
    /// control thread ends a label's lifetime, so this keeps one from outliving it while that
    /// thread is paused. There is no deadline at first.
    #[doc(hidden)]
    LabelDeadline(Duration),
    /// Whether each incoming label's first frame is reported.
    #[doc(hidden)]
    ReportFirstUse(bool),

    /// With a gate, only admitted flows are forwarded. Linux gets all else, to judge it.
    #[doc(hidden)]
    Gate(Option<Gate>),
    /// Lets a Type 1 flow that arrives on `port` through the gate. It replaces an earlier admission.
    #[doc(hidden)]
    Admit {
        port: PortId,
        flow: FlowId,
        admission: Admission,
    },
    #[doc(hidden)]
    Revoke {
        port: PortId,
        flow: FlowId,
    },
}

/// Which admissions count. Multicast, fragments, protocols without ports and TCP segments that open
/// or close a connection never pass a gate. Such a segment also ends its flow's admission, so that
/// Linux sees the rest of the handshake.
#[doc(hidden)]
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Gate {
    /// Only admissions of this generation, so one command ends them all. Zero admits nothing.
    pub generation: u32,
    /// From this time on none counts. With zero, plain datagrams do not even reach a worker.
    pub until: Duration,
}

/// How Linux has forwarded a flow. It passes the gate only if it comes and goes the same way.
#[doc(hidden)]
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Admission {
    pub from: Mac,
    pub to: PortId,
    pub next_hop: Mac,
    pub generation: u32,
}

/// How an incoming label is cut through.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct CutThrough {
    /// The outgoing port and label; none for a flow that is popped, or is multicast.
    pub to: Option<(PortId, Label)>,
    /// The route's MTU when the labels were joined. Forwarding does not read it, but uses the MTU of
    /// the moment. The field is kept for programs that were written against release 0.1.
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
    #[doc(hidden)]
    Admitted(PortId, FlowId),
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
    /// A frame was dropped, since its label is not bound or its sender is not the port's peer. A
    /// port reports at most one in each [`Tick`].
    #[doc(hidden)]
    UnusableLabel { port: PortId, sender: Mac, label: Label },
    /// An incoming label has carried its first frame. This one is not repeated if it is lost.
    #[doc(hidden)]
    FirstUse { port: PortId, label: Label },
    /// A host pair on a multipath route has no [`RoutingChange::PathChoice`]. At most once a second.
    #[doc(hidden)]
    PathWanted { port: PortId, source: Ipv4Addr, destination: Ipv4Addr },
}
