//! What a configuration must obey, beyond having the right keys and types.

use std::collections::HashSet;
use std::hash::Hash;
use std::net::Ipv4Addr;
use std::ops::RangeInclusive;

use control::config::{Config, Multicast, Policy, PortConfig, ZeroCopy};
use shim_atm::{Label, LabelRange};

use crate::text::excerpt;
use Step::{Index, Key};

const MAX_PORTS: usize = 32;
const MAX_MULTICAST_ROUTES: usize = 1024;
const MAX_INTERFACE_NAME_LEN: usize = 15;
/// RFC 6374's loss and delay messages share the associated channel with SFL control.
const MEASUREMENT_CHANNEL_TYPES: RangeInclusive<u16> = 0x000A..=0x000E;

/// A broken rule, and the way from the top of the file to the value that breaks it.
pub(crate) struct Violation {
    pub(crate) path: Vec<Step>,
    pub(crate) message: String,
}

#[derive(Clone, Copy)]
pub(crate) enum Step {
    Key(&'static str),
    Index(usize),
}

/// The values that a numeric key, or each item of a numeric list, may take.
pub(crate) fn range_of(key: &str) -> Option<RangeInclusive<u32>> {
    Some(match key {
        // The size of the C library's affinity mask.
        "cpus" => 0..=1023,
        "max-flows" => 1..=1 << 24,
        "kernel-mark" => 0..=u32::MAX,
        "flow-type" => 1..=2,
        "packets" => 1..=65_534,
        "window" | "lifetime" | "sfl-channel-type" => 1..=65_535,
        "never-ports" | "always-ports" => 0..=65_535,
        "fanp-resend" | "sfl-retry-wait" => 1..=3600,
        // MPLS labels have 20 bits, and the first 16 are reserved.
        "sfl-quota" => 0..=(1 << 20) - 16,
        _ => return None,
    })
}

/// Whether a numeric key takes a list of numbers.
pub(crate) fn is_list(key: &str) -> bool {
    matches!(key, "cpus" | "never-ports" | "always-ports")
}

pub(crate) fn check(config: &Config) -> Result<(), Violation> {
    if let Some((index, cpu)) = first_repeat(&config.cpus) {
        let message = format!("`cpus` names CPU {cpu} twice; give each worker a CPU of its own");
        return violation(&[Key("cpus"), Index(index)], message);
    }
    check_policy(&config.policy)?;
    check_ports(&config.ports)?;
    check_multicast(&config.multicast, &config.ports)
}

/// What is valid, but unlikely to be meant.
pub fn warnings(config: &Config) -> Vec<String> {
    let first = Label::FIRST_DYNAMIC;
    let warning = |port: &PortConfig| {
        let LabelRange { min, max } = port.labels;
        format!(
            "{}: `labels` from {min} to {max} leaves nothing to hand out, so no flow will arrive \
             labelled; extend the range to {first} or beyond",
            port.name
        )
    };
    let ports = config.ports.iter().filter(|port| port.speaks_ifmp() && port.labels.max < first);
    ports.map(warning).collect()
}

fn check_policy(policy: &Policy) -> Result<(), Violation> {
    let never: HashSet<_> = policy.never_ports.iter().collect();
    let Some((index, port)) =
        policy.always_ports.iter().enumerate().find(|(_, port)| never.contains(port))
    else {
        return Ok(());
    };
    let default = Policy::default().never_ports;
    let message = format!(
        "port {port} is in both `always-ports` and `never-ports` (by default {default:?}); \
         take it out of one"
    );
    violation(&[Key("policy"), Key("always-ports"), Index(index)], message)
}

fn check_ports(ports: &[PortConfig]) -> Result<(), Violation> {
    if ports.len() > MAX_PORTS {
        let message = format!("{} ports are too many; keep at most {MAX_PORTS}", ports.len());
        return violation(&[Key("port"), Index(MAX_PORTS)], message);
    }
    let at = |index, key| [Key("port"), Index(index), Key(key)];
    for (index, port) in ports.iter().enumerate() {
        check_port(port).or_else(|(key, message)| violation(&at(index, key), message))?;
    }
    if let Some((index, name)) = first_repeat(ports.iter().map(|port| &port.name)) {
        let message = format!("port {name} has two [[port]] sections; merge them");
        return violation(&at(index, "name"), message);
    }
    let first_with = |mode| ports.iter().enumerate().find(|(_, port)| port.zero_copy == mode);
    if let (Some((first, require)), Some((second, off))) =
        (first_with(ZeroCopy::Require), first_with(ZeroCopy::Off))
    {
        let message = format!(
            "`zero-copy` is \"require\" on {} and \"off\" on {}, but all ports share one mode; \
             change one to \"auto\"",
            require.name, off.name
        );
        return violation(&at(first.max(second), "zero-copy"), message);
    }
    Ok(())
}

/// Fails with the key at fault, and a message.
fn check_port(port: &PortConfig) -> Result<(), (&'static str, String)> {
    let LabelRange { min, max } = port.labels;
    let any = "or leave the key out to accept any";
    Err(if port.name.is_empty() {
        ("name", r#"a port has no name; give its interface's, as in name = "eth1""#.to_owned())
    } else if port.name.contains(char::REPLACEMENT_CHARACTER) {
        ("name", "this name is in a legacy code page; save the file as UTF-8".to_owned())
    } else if !is_interface_name(&port.name) {
        let name = excerpt(&format!("{:?}", port.name));
        let rule = format!("at most {MAX_INTERFACE_NAME_LEN} bytes, and no space, / or :");
        ("name", format!("{name} is no interface name ({rule}); take one from `ip link`"))
    } else if min > max {
        ("labels", format!("`labels` runs backwards, from {min} to {max}; put the lower first"))
    } else if min == max && min.is_reserved() {
        ("labels", format!("`labels` holds only {min}, which is reserved; widen the range"))
    } else if let Some(peer) = port.peer.filter(|&peer| !is_host_address(peer)) {
        (
            "peer",
            format!(
                "`peer` cannot be {peer}; give the neighbour's own address on this link, {any}"
            ),
        )
    } else if MEASUREMENT_CHANNEL_TYPES.contains(&port.sfl_channel_type) {
        let message = format!(
            "`sfl-channel-type` {:#06X} is taken by loss and delay measurement; \
             choose one from 0x7FF8 to 0x7FFF",
            port.sfl_channel_type
        );
        ("sfl-channel-type", message)
    } else {
        return Ok(());
    })
}

fn check_multicast(routes: &[Multicast], ports: &[PortConfig]) -> Result<(), Violation> {
    if routes.len() > MAX_MULTICAST_ROUTES {
        let count = routes.len();
        let message =
            format!("{count} multicast routes are too many; keep at most {MAX_MULTICAST_ROUTES}");
        return violation(&[Key("multicast"), Index(MAX_MULTICAST_ROUTES)], message);
    }
    let at = |index, key| [Key("multicast"), Index(index), Key(key)];
    for (index, route) in routes.iter().enumerate() {
        check_route(route, ports).or_else(|(key, message)| violation(&at(index, key), message))?;
    }
    if let Some((index, (group, from))) =
        first_repeat(routes.iter().map(|route| (route.group, &route.from)))
    {
        let message = format!("group {group} from {from} has two routes; merge their `to` lists");
        return violation(&at(index, "group"), message);
    }
    Ok(())
}

/// Fails with the key at fault, and a message.
fn check_route(route: &Multicast, ports: &[PortConfig]) -> Result<(), (&'static str, String)> {
    let Multicast { group, from, to } = route;
    let is_unknown = |name: &&String| !ports.iter().any(|port| port.name == **name);
    let unknown = |key, name: &str| {
        let name = excerpt(&format!("{name:?}"));
        (key, format!("`{key}` names {name}, which is not a port; add a [[port]] section for it"))
    };
    let routable = "give one from 224.0.1.0 to 239.255.255.255";
    Err(if !group.is_multicast() {
        ("group", format!("{group} is not a multicast group; {routable}"))
    } else if matches!(group.octets(), [224, 0, 0, _]) {
        ("group", format!("group {group} is link-local, and never forwarded; {routable}"))
    } else if is_unknown(&from) {
        unknown("from", from)
    } else if let Some(name) = to.iter().find(is_unknown) {
        unknown("to", name)
    } else if to.is_empty() {
        ("to", "`to` is empty; name a port, or remove the route".to_owned())
    } else if to.contains(from) {
        ("to", format!("`to` includes {from}, where the group arrives; take it out"))
    } else if let Some((_, name)) = first_repeat(to) {
        ("to", format!("`to` names {name} twice; name it once"))
    } else {
        return Ok(());
    })
}

/// What Linux accepts, less control characters.
fn is_interface_name(name: &str) -> bool {
    let is_bad = |c: char| c.is_whitespace() || c.is_control() || "/:".contains(c);
    name.len() <= MAX_INTERFACE_NAME_LEN && !matches!(name, "." | "..") && !name.contains(is_bad)
}

fn is_host_address(address: Ipv4Addr) -> bool {
    !(address.is_unspecified()
        || address.is_loopback()
        || address.is_multicast()
        || address.is_broadcast())
}

fn first_repeat<T: Copy + Eq + Hash>(items: impl IntoIterator<Item = T>) -> Option<(usize, T)> {
    let mut seen = HashSet::new();
    items.into_iter().enumerate().find(|&(_, item)| !seen.insert(item))
}

fn violation(path: &[Step], message: String) -> Result<(), Violation> {
    Err(Violation { path: path.to_vec(), message })
}
