//! Reads nftables' rules for what a node must know before it relies on an earlier verdict.
//!
//! The constants are those of `linux/netfilter/nf_tables.h` and `nf_tables_compat.h`.

use std::collections::HashSet;
use std::io;

use super::iptables::{STATEFUL_EXTENSIONS, XT_CT_NOTRACK};
use super::nftables::{
    NFGENMSG_LEN, NFT_MSG_GETCHAIN, NFT_MSG_GETRULE, NFTA_CHAIN_HOOK, NFTA_CHAIN_NAME,
    NFTA_EXPR_DATA, NFTA_EXPR_NAME, NFTA_HOOK_HOOKNUM, NFTA_META_KEY, NFTA_RULE_CHAIN,
    NFTA_RULE_EXPRESSIONS, Table, request,
};
use super::{modules, named};
use crate::netlink::{Bytes, none_if};

const NFT_MSG_GETSET: u16 = 10;
const NFTA_SET_NAME: u16 = 2;
const NFTA_SET_FLAGS: u16 = 3;
const NFTA_SET_EXPR: u16 = 17;
const NFTA_SET_EXPRESSIONS: u16 = 18;
const NFT_SET_TIMEOUT: u32 = 0x10;
const NFT_SET_EVAL: u32 = 0x20;
const NFTA_LOOKUP_SET: u16 = 1;
const NFTA_CT_KEY: u16 = 2;
const NFT_CT_ZONE: u32 = 17;
const NFTA_OBJREF_IMM_TYPE: u16 = 1;
const NFT_OBJECT_COUNTER: u32 = 1;
const NFT_OBJECT_CT_HELPER: u32 = 3;
const NFT_OBJECT_CT_TIMEOUT: u32 = 7;
/// A match and a target of iptables have their name and their options in the same attributes.
const NFTA_XT_NAME: u16 = 1;
const NFTA_XT_INFO: u16 = 3;

/// Expressions that do the same to the same packet for as long as the ruleset is not edited.
const STEADY_EXPRESSIONS: [&str; 17] = [
    "bitwise",
    "byteorder",
    "cmp",
    "counter",
    "exthdr",
    "fib",
    "flow_offload",
    "immediate",
    "log",
    "masq",
    "nat",
    "notrack",
    "payload",
    "range",
    "redir",
    "reject",
    "rt",
];
/// The matches and targets of iptables-nft that are steady in the same sense.
const STEADY_EXTENSIONS: [&str; 24] = [
    "addrtype",
    "comment",
    "connmark",
    "conntrack",
    "icmp",
    "iprange",
    "mac",
    "mark",
    "multiport",
    "pkttype",
    "rpfilter",
    "state",
    "tcp",
    "udp",
    "CONNMARK",
    "DNAT",
    "LOG",
    "MARK",
    "MASQUERADE",
    "NFLOG",
    "REDIRECT",
    "REJECT",
    "SNAT",
    "TCPMSS",
];
/// `meta cpu`, `random`, `time`, `day` and `hour`.
const VOLATILE_META_KEYS: [u32; 5] = [20, 24, 30, 31, 32];
/// `ct expiration`, `packets`, `bytes` and `avgpkt`. Also `ct zone` and `ct event`, since with those
/// the node may watch the wrong entry, or hear nothing of the right one.
const VOLATILE_CT_KEYS: [u32; 6] = [5, 14, 15, 16, NFT_CT_ZONE, 18];

/// What holds for the nftables rules that transit traffic may reach.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct RulesetTraits {
    /// A verdict may change although nobody edits the rules. Some rule depends on the time, a rate,
    /// an ipset, or a set whose elements expire or are added by packets; or we do not know it.
    pub is_volatile: bool,
    /// Some rule may put a connection in a conntrack zone, or give it timeouts of its own.
    pub customises_conntrack: bool,
    /// Some rule reads or changes conntrack entries, as NAT does.
    pub uses_conntrack: bool,
}

/// Identifies a chain or a set, by its table and its name.
type Name = (Table, Vec<u8>);

impl RulesetTraits {
    pub fn read() -> anyhow::Result<Self> {
        if modules::is_absent("nf_tables") {
            return Ok(Self::default());
        }
        named("nftables", none_if(&[libc::EPROTONOSUPPORT, libc::EINVAL], Self::of_all_rules()))
    }

    fn of_all_rules() -> io::Result<Self> {
        let local_chains = request(NFT_MSG_GETCHAIN, 0).dump(chain_for_own_traffic)?;
        let local_chains: HashSet<_> = local_chains.into_iter().collect();
        let volatile_sets: HashSet<_> =
            request(NFT_MSG_GETSET, 0).dump(volatile_set)?.into_iter().collect();
        let mut traits = Self::default();
        request(NFT_MSG_GETRULE, 0).dump(|rule| {
            name_in(rule, NFTA_RULE_CHAIN).filter(|chain| !local_chains.contains(chain))?;
            let is_volatile_set = |set: Bytes| {
                let set = Table::of(rule).map(|table| (table, set.until_nul().to_vec()));
                set.is_some_and(|set| volatile_sets.contains(&set))
            };
            let expressions = rule.after(NFGENMSG_LEN).attribute(NFTA_RULE_EXPRESSIONS)?;
            for (_, expression) in expressions.attributes() {
                let name = expression.attribute(NFTA_EXPR_NAME).unwrap_or_default().text();
                let data = expression.attribute(NFTA_EXPR_DATA).unwrap_or_default();
                traits.is_volatile |= !is_steady(&name, data, is_volatile_set);
                traits.customises_conntrack |= customises_conntrack(&name, data);
                traits.uses_conntrack |= uses_conntrack(&name, data);
            }
            None::<()>
        })?;
        Ok(traits)
    }
}

fn name_in(message: Bytes, attribute: u16) -> Option<Name> {
    let name = message.after(NFGENMSG_LEN).attribute(attribute)?;
    Some((Table::of(message)?, name.until_nul().to_vec()))
}

/// The chain's name if it is on the input or output hook. No rule can jump to such a chain,
/// so transit traffic never meets its rules.
fn chain_for_own_traffic(chain: Bytes) -> Option<Name> {
    let [family] = chain.array_at(0)?;
    let hook = chain.after(NFGENMSG_LEN).attribute(NFTA_CHAIN_HOOK)?;
    let hook = hook.big_endian_attribute(NFTA_HOOK_HOOKNUM)?.cast_signed();
    let is_local = i32::from(family) != libc::NFPROTO_NETDEV
        && matches!(hook, libc::NF_INET_LOCAL_IN | libc::NF_INET_LOCAL_OUT);
    name_in(chain, NFTA_CHAIN_NAME).filter(|_| is_local)
}

fn volatile_set(message: Bytes) -> Option<Name> {
    let set = message.after(NFGENMSG_LEN);
    let flags = set.big_endian_attribute(NFTA_SET_FLAGS).unwrap_or(0);
    let is_volatile = flags & (NFT_SET_TIMEOUT | NFT_SET_EVAL) != 0
        || set.attribute(NFTA_SET_EXPR).or(set.attribute(NFTA_SET_EXPRESSIONS)).is_some();
    name_in(message, NFTA_SET_NAME).filter(|_| is_volatile)
}

fn is_steady(name: &str, data: Bytes, is_volatile_set: impl Fn(Bytes) -> bool) -> bool {
    let key_is_not_in = |attribute, keys: &[u32]| {
        data.big_endian_attribute(attribute).is_some_and(|key| !keys.contains(&key))
    };
    match name {
        "meta" => key_is_not_in(NFTA_META_KEY, &VOLATILE_META_KEYS),
        "ct" => key_is_not_in(NFTA_CT_KEY, &VOLATILE_CT_KEYS),
        "lookup" => data.attribute(NFTA_LOOKUP_SET).is_some_and(|set| !is_volatile_set(set)),
        "objref" => matches!(
            data.big_endian_attribute(NFTA_OBJREF_IMM_TYPE),
            Some(NFT_OBJECT_COUNTER | NFT_OBJECT_CT_HELPER)
        ),
        "match" | "target" => {
            STEADY_EXTENSIONS.contains(&extension(data).as_str()) || is_notrack_target(data)
        }
        _ => STEADY_EXPRESSIONS.contains(&name),
    }
}

fn customises_conntrack(name: &str, data: Bytes) -> bool {
    match name {
        "ct" => data.big_endian_attribute(NFTA_CT_KEY) == Some(NFT_CT_ZONE),
        // An object that is looked up in a map has no type here, and may be a timeout policy.
        "objref" => data
            .big_endian_attribute(NFTA_OBJREF_IMM_TYPE)
            .is_none_or(|kind| kind == NFT_OBJECT_CT_TIMEOUT),
        "target" => extension(data) == "CT" && !is_notrack_target(data),
        _ => false,
    }
}

fn uses_conntrack(name: &str, data: Bytes) -> bool {
    match name {
        "match" | "target" => STATEFUL_EXTENSIONS.contains(&extension(data).as_str()),
        "objref" => data.big_endian_attribute(NFTA_OBJREF_IMM_TYPE) != Some(NFT_OBJECT_COUNTER),
        // A set's elements may each have a `ct count`.
        _ => ["connlimit", "ct", "dynset", "masq", "nat", "redir", "synproxy"].contains(&name),
    }
}

fn extension(data: Bytes) -> String {
    data.attribute(NFTA_XT_NAME).unwrap_or_default().text()
}

fn is_notrack_target(data: Bytes) -> bool {
    let flags = data.attribute(NFTA_XT_INFO).and_then(|info| info.u16_at(0)).unwrap_or(0);
    let name = extension(data);
    name == "NOTRACK" || (name == "CT" && flags & XT_CT_NOTRACK != 0)
}
