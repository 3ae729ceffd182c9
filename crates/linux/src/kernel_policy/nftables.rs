//! nftables, which also holds the rules of iptables-nft. The constants are those of
//! `linux/netfilter/nf_tables.h`.

use std::collections::HashSet;
use std::io;

use netlink_sys::protocols::NETLINK_NETFILTER;

use super::{Finding, PortInterface, chain_effect, modules};
use crate::netlink::{Bytes, Request, none_if};

const NFNL_SUBSYS_NFTABLES: u16 = 10;
const NFT_MSG_GETTABLE: u16 = 1;
pub(super) const NFT_MSG_GETCHAIN: u16 = 4;
pub(super) const NFT_MSG_GETRULE: u16 = 7;
const NFT_MSG_GETFLOWTABLE: u16 = 23;
pub(super) const NFGENMSG_LEN: usize = 4;

/// Every kind of object names its table in its first attribute.
pub(super) const NFTA_TABLE: u16 = 1;
const NFTA_TABLE_FLAGS: u16 = 2;
const NFT_TABLE_F_DORMANT: u32 = 1;
const NFTA_FLOWTABLE_NAME: u16 = 2;
pub(super) const NFTA_CHAIN_NAME: u16 = 3;
pub(super) const NFTA_CHAIN_HOOK: u16 = 4;
const NFTA_CHAIN_POLICY: u16 = 5;
const NF_ACCEPT: u32 = 1;
pub(super) const NFTA_HOOK_HOOKNUM: u16 = 1;
const NFTA_HOOK_DEV: u16 = 3;
const NFTA_HOOK_DEVS: u16 = 4;
const NFTA_DEVICE_NAME: u16 = 1;
pub(super) const NFTA_RULE_CHAIN: u16 = 2;
pub(super) const NFTA_RULE_EXPRESSIONS: u16 = 4;
pub(super) const NFTA_EXPR_NAME: u16 = 1;
pub(super) const NFTA_EXPR_DATA: u16 = 2;
/// The register that a `meta` or `payload` expression loads. One without it changes the packet.
const NFTA_DREG: u16 = 1;
pub(super) const NFTA_META_KEY: u16 = 2;
const NFTA_CMP_SREG: u16 = 1;
const NFTA_CMP_OP: u16 = 2;
const NFTA_CMP_DATA: u16 = 3;
const NFTA_DATA_VALUE: u16 = 1;

pub(super) fn find(ports: &[PortInterface]) -> io::Result<Vec<Finding>> {
    if modules::is_absent("nf_tables") {
        return Ok(Vec::new());
    }
    let tables = request(NFT_MSG_GETTABLE, 0).dump(|table| {
        let flags = table.after(NFGENMSG_LEN).big_endian_attribute(NFTA_TABLE_FLAGS).unwrap_or(0);
        Table::of(table).filter(|_| flags & NFT_TABLE_F_DORMANT == 0)
    });
    let tables: HashSet<_> =
        none_if(&[libc::EPROTONOSUPPORT, libc::EINVAL], tables)?.into_iter().collect();
    if tables.is_empty() {
        return Ok(Vec::new());
    }
    let active_table = |object: Bytes| Table::of(object).filter(|table| tables.contains(table));

    let mut findings = request(NFT_MSG_GETFLOWTABLE, 0).dump(|flowtable| {
        let name = flowtable.after(NFGENMSG_LEN).attribute(NFTA_FLOWTABLE_NAME)?.text();
        Some(Finding(format!("nftables flowtable {} {name}", active_table(flowtable)?)))
    })?;
    let chains = request(NFT_MSG_GETCHAIN, 0)
        .dump(|chain| Chain::on_transit_path(active_table(chain)?, chain, ports))?;
    for chain in chains {
        if let Some(effect) = chain_effect(chain.drops, chain.has_transit_rules()?) {
            findings.push(chain.finding(effect));
        }
    }
    Ok(findings)
}

/// The families that see routed IPv4.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Family {
    Inet = 1,
    Ip = 2,
    Netdev = 5,
}

#[derive(PartialEq, Eq, Hash)]
pub(super) struct Table {
    family: Family,
    name: Vec<u8>,
}

impl Table {
    pub(super) fn of(object: Bytes) -> Option<Self> {
        let [code] = object.array_at(0)?;
        let families = [Family::Inet, Family::Ip, Family::Netdev];
        Some(Self {
            family: families.into_iter().find(|&family| family as u8 == code)?,
            name: object.after(NFGENMSG_LEN).attribute(NFTA_TABLE)?.until_nul().to_vec(),
        })
    }
}

impl std::fmt::Display for Table {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let family = match self.family {
            Family::Inet => "inet",
            Family::Ip => "ip",
            Family::Netdev => "netdev",
        };
        write!(f, "{family} {}", Bytes(&self.name).text())
    }
}

/// A chain that is attached to a hook. Other chains are reached only by a rule in one of these.
struct Chain {
    table: Table,
    name: Vec<u8>,
    hook: &'static str,
    drops: bool,
}

impl Chain {
    fn on_transit_path(table: Table, message: Bytes, ports: &[PortInterface]) -> Option<Self> {
        let chain = message.after(NFGENMSG_LEN);
        let hook = chain.attribute(NFTA_CHAIN_HOOK)?;
        let hook = match (table.family, hook.big_endian_attribute(NFTA_HOOK_HOOKNUM)?) {
            (Family::Netdev, 0) | (Family::Inet, 5) if is_on_port(hook, ports) => "ingress",
            (Family::Netdev, 1) if is_on_port(hook, ports) => "egress",
            (Family::Ip | Family::Inet, 0) => "prerouting",
            (Family::Ip | Family::Inet, 2) => "forward",
            (Family::Ip | Family::Inet, 4) => "postrouting",
            _ => return None,
        };
        let name = chain.attribute(NFTA_CHAIN_NAME)?.until_nul().to_vec();
        Some(Self {
            table,
            name,
            hook,
            drops: chain.big_endian_attribute(NFTA_CHAIN_POLICY) != Some(NF_ACCEPT),
        })
    }

    fn has_transit_rules(&self) -> io::Result<bool> {
        request(NFT_MSG_GETRULE, self.table.family as u8)
            .with(NFTA_TABLE, Bytes(&self.table.name))
            .with(NFTA_RULE_CHAIN, Bytes(&self.name))
            .any(|rule| !spares_transit(rule))
    }

    fn finding(&self, effect: &str) -> Finding {
        let Self { table, hook, .. } = self;
        let name = Bytes(&self.name).text();
        // Someone who made the chain with iptables may never have heard of nftables.
        let origin = if table.family == Family::Ip && name == hook.to_uppercase() {
            format!("iptables -t {} -S {name}", Bytes(&table.name).text())
        } else {
            format!("hook {hook}")
        };
        Finding(format!("nftables chain {table} {name} ({origin}) {effect}"))
    }
}

fn is_on_port(hook: Bytes, ports: &[PortInterface]) -> bool {
    let listed = hook.attribute(NFTA_HOOK_DEVS).unwrap_or_default().attributes();
    let single = hook.attribute(NFTA_HOOK_DEV).map(|name| (NFTA_DEVICE_NAME, name));
    listed.chain(single).any(|(kind, device)| {
        let device = device.text();
        ports.iter().any(|port| match kind {
            NFTA_DEVICE_NAME => port.name == device,
            // A wildcard, as in "eth*".
            _ => port.name.starts_with(&device),
        })
    })
}

/// Whether a rule limits itself to IPv6 or to the loopback interface before it does anything.
fn spares_transit(rule: Bytes) -> bool {
    let expressions = rule.after(NFGENMSG_LEN).attribute(NFTA_RULE_EXPRESSIONS).unwrap_or_default();
    let mut last_meta = None;
    for (_, expression) in expressions.attributes() {
        let data = expression.attribute(NFTA_EXPR_DATA).unwrap_or_default();
        let loads = data.attribute(NFTA_DREG).is_some();
        last_meta = match expression.attribute(NFTA_EXPR_NAME).unwrap_or_default().until_nul() {
            b"meta" if loads => Some(data),
            b"cmp" if last_meta.and_then(|meta| excludes_transit(meta, data)) == Some(true) => {
                return true;
            }
            b"payload" if loads => None,
            b"cmp" | b"bitwise" | b"range" => None,
            _ => return false,
        };
    }
    false
}

fn excludes_transit(meta: Bytes, cmp: Bytes) -> Option<bool> {
    const LOOPBACK_INDEX: [u8; 4] = 1u32.to_ne_bytes();
    let tests_equality = cmp.big_endian_attribute(NFTA_CMP_OP)?.cast_signed() == libc::NFT_CMP_EQ
        && cmp.big_endian_attribute(NFTA_CMP_SREG)? == meta.big_endian_attribute(NFTA_DREG)?;
    let value = cmp.attribute(NFTA_CMP_DATA)?.attribute(NFTA_DATA_VALUE)?.0;
    let is_never_transit = match meta.big_endian_attribute(NFTA_META_KEY)?.cast_signed() {
        libc::NFT_META_NFPROTO => value == [libc::NFPROTO_IPV6 as u8],
        libc::NFT_META_PROTOCOL => matches!(value, [0x86, 0xDD] | [0x08, 0x06]), // IPv6, ARP
        libc::NFT_META_IIF | libc::NFT_META_OIF => value == LOOPBACK_INDEX,
        libc::NFT_META_IIFNAME | libc::NFT_META_OIFNAME => value.starts_with(b"lo\0"),
        _ => false,
    };
    Some(tests_equality && is_never_transit)
}

/// With `family` 0, the request covers the tables of every family.
pub(super) fn request(message: u16, family: u8) -> Request {
    Request::new(NETLINK_NETFILTER, NFNL_SUBSYS_NFTABLES << 8 | message, &[family, 0, 0, 0])
}
