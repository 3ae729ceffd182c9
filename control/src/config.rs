//! A node's settings. The field names are the configuration file's keys; times are in seconds.

use std::net::{Ipv4Addr, SocketAddr};

use serde::{Deserialize, Deserializer, de::Error};
use shim_atm::{Label, LabelRange};

#[allow(deprecated)]
pub use crate::compat::Port;

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
pub struct Config {
    /// One pinned worker for each; if empty, one worker that is not pinned.
    pub cpus: Vec<usize>,
    pub poll: Poll,
    /// Workers run their drivers' receive code themselves.
    pub busy_poll: bool,
    pub offload: bool,
    /// Bounds the labels handed out and, separately, the labels accepted.
    pub max_flows: usize,
    pub metrics: Option<SocketAddr>,
    pub policy: Policy,
    #[serde(rename = "port")]
    pub ports: Vec<PortConfig>,
    pub multicast: Vec<Multicast>,
}

impl Default for Config {
    fn default() -> Self {
        Self {
            cpus: Vec::new(),
            poll: Poll::Adaptive,
            busy_poll: false,
            offload: false,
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
    pub packets: u16,
    pub window: u16,
    pub lifetime: u16,
    pub never_ports: Vec<u16>,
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

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
pub struct PortConfig {
    pub name: String,
    pub default_channel: DefaultChannel,
    /// What the link can carry.
    #[serde(deserialize_with = "label_range")]
    pub labels: LabelRange,
    pub zero_copy: ZeroCopy,
    /// Read it through [`PortConfig::speaks_ifmp`]: the default depends on `fanp`.
    pub ifmp: Option<bool>,
    pub type0: bool,
    pub fanp: Fanp,
    pub fanp_role: FanpRole,
    pub fanp_resend: u32,
    pub sfl: bool,
    pub sfl_channel_type: u16,
    pub sfl_quota: u32,
    pub sfl_retry_wait: u32,
    /// Speak only with this neighbour.
    pub peer: Option<Ipv4Addr>,
}

impl PortConfig {
    pub fn named(name: &str) -> Self {
        Self { name: name.to_owned(), ..Self::default() }
    }

    pub fn speaks_ifmp(&self) -> bool {
        self.ifmp.unwrap_or(self.fanp != Fanp::MultiAccess)
    }
}

impl Default for PortConfig {
    fn default() -> Self {
        Self {
            name: String::new(),
            default_channel: DefaultChannel::Ethernet,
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
    pub group: Ipv4Addr,
    pub from: String,
    pub to: Vec<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Poll {
    Adaptive,
    Spin,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum DefaultChannel {
    Ethernet,
    Atm,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum ZeroCopy {
    Auto,
    Require,
    Off,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Fanp {
    Off,
    PointToPoint,
    MultiAccess,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum FanpRole {
    Core,
    Edge,
}

fn label_range<'de, D: Deserializer<'de>>(input: D) -> Result<LabelRange, D::Error> {
    let parse = |text: &String| text.parse::<Label>().map_err(D::Error::custom);
    match Vec::<String>::deserialize(input)?.as_slice() {
        [min, max] => Ok(LabelRange { min: parse(min)?, max: parse(max)? }),
        _ => Err(D::Error::custom(r#"give the first and last label, as in ["0/1", "0/1023"]"#)),
    }
}
