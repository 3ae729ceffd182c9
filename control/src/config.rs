//! A node's settings. The field names are the configuration file's keys; times are in seconds.

use std::net::{Ipv4Addr, SocketAddr};

use serde::{Deserialize, Deserializer, de::Error};
use shim_atm::{Framing, Label, LabelRange};

#[allow(deprecated)]
pub use crate::compat::Port;

/// The whole configuration file.
#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
pub struct Config {
    /// One pinned worker for each; if empty, one worker that is not pinned.
    pub cpus: Vec<usize>,
    /// Whether an idle worker sleeps.
    pub poll: Poll,
    /// Workers run their drivers' receive code themselves.
    pub busy_poll: bool,
    /// Forward in the XDP program, without the workers.
    pub offload: bool,
    /// What to do about a firewall, or other policy of Linux's that forwarded traffic would bypass.
    pub kernel_policy: KernelPolicy,
    /// With [`KernelPolicy::Follow`], a connection stays with Linux if its conntrack mark has any of
    /// these bits.
    pub kernel_mark: u32,
    /// Bounds the labels handed out and, separately, the labels accepted.
    pub max_flows: usize,
    /// Where to serve Prometheus metrics; nowhere if unset.
    pub metrics: Option<SocketAddr>,
    /// The `[policy]` section.
    pub policy: Policy,
    /// The `[[port]]` sections.
    #[serde(rename = "port")]
    pub ports: Vec<PortConfig>,
    /// The `[[multicast]]` sections.
    pub multicast: Vec<Multicast>,
}

impl Default for Config {
    fn default() -> Self {
        Self {
            cpus: Vec::new(),
            poll: Poll::Adaptive,
            busy_poll: false,
            offload: false,
            kernel_policy: KernelPolicy::Refuse,
            kernel_mark: 0,
            max_flows: 1 << 20,
            metrics: None,
            policy: Policy::default(),
            ports: Vec::new(),
            multicast: Vec::new(),
        }
    }
}

/// Which arriving flows this node asks its neighbour to label.
#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
pub struct Policy {
    /// 1: Type 1 for TCP and UDP, Type 2 for the rest. 2: host pairs only.
    pub flow_type: u8,
    /// A flow is labelled once this many packets arrive within `window`.
    pub packets: u16,
    /// The time in which `packets` packets must arrive.
    pub window: u16,
    /// How long a Redirect lasts. It is refreshed while its flow is active.
    pub lifetime: u16,
    /// TCP and UDP ports whose flows never get a label of their own.
    pub never_ports: Vec<u16>,
    /// TCP and UDP ports whose flows are labelled at the first packet.
    pub always_ports: Vec<u16>,
}

impl Default for Policy {
    fn default() -> Self {
        Self {
            flow_type: 1,
            packets: 10,
            window: 60,
            lifetime: 60,
            never_ports: vec![53, 123],
            always_ports: Vec::new(),
        }
    }
}

/// The settings of one interface: a `[[port]]` section.
#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
pub struct PortConfig {
    /// The interface's name in Linux.
    pub name: String,
    /// How unlabelled datagrams are sent. Both ways are always accepted.
    pub default_channel: DefaultChannel,
    /// How labels are sent, if the link and the peer allow it. Both ways are always accepted.
    #[serde(deserialize_with = "framing")]
    pub framing: Framing,
    /// The labels that the link can carry.
    #[serde(deserialize_with = "label_range")]
    pub labels: LabelRange,
    /// Whether the port's AF_XDP sockets may, or must, use zero-copy mode.
    pub zero_copy: ZeroCopy,
    /// Whether to speak IFMP. The default depends on `fanp`: see [`PortConfig::speaks_ifmp`].
    pub ifmp: Option<bool>,
    /// Ask the neighbour for a Flow Type 0 label.
    pub type0: bool,
    /// Whether FANP runs, and for which kind of link.
    pub fanp: Fanp,
    /// Which neighbours FANP discovers on a multi-access link.
    pub fanp_role: FanpRole,
    /// The time between repeated FANP messages. HELLO is sent at twice this, and a neighbour is
    /// dead at three times.
    pub fanp_resend: u32,
    /// Enables synonymous flow labels and RFC 6374 measurement, as querier and as responder.
    pub sfl: bool,
    /// The associated channel type of SFL control messages.
    pub sfl_channel_type: u16,
    /// The most synonymous labels granted to one neighbour.
    pub sfl_quota: u32,
    /// The wait before a failed negotiation for labels, or a Withdraw, may be repeated.
    pub sfl_retry_wait: u32,
    /// Speak only with this neighbour.
    pub peer: Option<Ipv4Addr>,
}

impl PortConfig {
    /// A port with the default settings.
    pub fn named(name: &str) -> Self {
        Self { name: name.to_owned(), ..Self::default() }
    }

    /// `ifmp` if it is set. Otherwise true, unless the port is a FANP multi-access port.
    pub fn speaks_ifmp(&self) -> bool {
        self.ifmp.unwrap_or(self.fanp != Fanp::MultiAccess)
    }
}

impl Default for PortConfig {
    fn default() -> Self {
        Self {
            name: String::new(),
            default_channel: DefaultChannel::Ethernet,
            framing: Framing::default(),
            labels: LabelRange::ALL,
            zero_copy: ZeroCopy::Auto,
            ifmp: None,
            type0: false,
            fanp: Fanp::Off,
            fanp_role: FanpRole::Core,
            fanp_resend: 30,
            sfl: false,
            sfl_channel_type: 0x7FF8,
            sfl_quota: 256,
            sfl_retry_wait: 60,
            peer: None,
        }
    }
}

/// A static multicast route.
#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Multicast {
    /// The destination address.
    pub group: Ipv4Addr,
    /// The port on which the group arrives.
    pub from: String,
    /// The ports on which copies leave.
    pub to: Vec<String>,
}

/// What a worker does when no frame arrives.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Poll {
    /// It sleeps until one does.
    Adaptive,
    /// It keeps polling.
    Spin,
}

/// What a node does about Linux's firewall rules, NAT, IPsec, routing rules and traffic control.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum KernelPolicy {
    /// It does not start beside any, and leaves forwarding to Linux while a later one stands.
    Refuse,
    /// It forwards only the connections that Linux has let through unchanged.
    Follow,
    /// It forwards as if there were none.
    Bypass,
}

/// The encapsulation of datagrams that have no label.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum DefaultChannel {
    /// Plain IPv4, which any host understands.
    Ethernet,
    /// LLC/SNAP on label 0/15, as in RFC 1954.
    Atm,
}

impl DefaultChannel {
    /// The framing of label 0/15, if that is the channel.
    pub(crate) fn framing(self) -> Option<Framing> {
        (self == Self::Atm).then_some(Framing::EtherType)
    }
}

/// The choice of AF_XDP mode. All ports of a node share one mode.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum ZeroCopy {
    /// Zero-copy if every port has it.
    Auto,
    /// Refuse to run without zero-copy.
    Require,
    /// Always copy.
    Off,
}

/// The kind of link on which FANP runs.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Fanp {
    Off,
    /// One neighbour, with which the labels are divided.
    PointToPoint,
    /// A LAN, on which neighbours are found by HELLO.
    MultiAccess,
}

/// A node's role on a multi-access link.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum FanpRole {
    /// Sends HELLO to all nodes.
    Core,
    /// Sends HELLO to all routers.
    Edge,
}

fn framing<'de, D: Deserializer<'de>>(input: D) -> Result<Framing, D::Error> {
    String::deserialize(input)?.parse().map_err(D::Error::custom)
}

fn label_range<'de, D: Deserializer<'de>>(input: D) -> Result<LabelRange, D::Error> {
    let parse = |text: &String| text.parse::<Label>().map_err(D::Error::custom);
    match Vec::<String>::deserialize(input)?.as_slice() {
        [min, max] => Ok(LabelRange { min: parse(min)?, max: parse(max)? }),
        _ => Err(D::Error::custom(r#"give the first and last label, as in ["0/1", "0/1023"]"#)),
    }
}
