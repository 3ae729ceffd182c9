//! iptables-legacy. The offsets are those of `linux/netfilter_ipv4/ip_tables.h`.

use std::fs;
use std::io::{self, ErrorKind};

use dataplane::sys::LegacyTable;

use super::{Finding, chain_effect, modules};
use crate::netlink::Bytes;

/// Lists the tables in the calling thread's namespace. `/proc/net` would show the main thread's.
const TABLE_NAMES: &str = "/proc/thread-self/net/ip_tables_names";
const TABLE_MODULES: [&str; 5] =
    ["iptable_filter", "iptable_nat", "iptable_mangle", "iptable_raw", "iptable_security"];
const TRANSIT_CHAINS: [(usize, &str); 3] = [(0, "PREROUTING"), (2, "FORWARD"), (4, "POSTROUTING")];
const ATTEMPTS: usize = 4;

/// For the input and the output interface of `struct ipt_entry`: the offset of its name, the offset
/// of the name's mask, and the flag that inverts the match.
const INTERFACE_MATCHES: [(usize, usize, u8); 2] = [(16, 48, 0x01), (32, 64, 0x02)];
const INVERSE_FLAGS: usize = 83;
const TARGET_OFFSET: usize = 88;
const NEXT_OFFSET: usize = 90;
/// The offset of the name in `struct xt_entry_target`.
const TARGET_NAME: usize = 2;
/// A standard target keeps its verdict here, and the CT target its flags.
const TARGET_DATA: usize = 32;
pub(super) const XT_CT_NOTRACK: u16 = 1;
const ACCEPT: i32 = -libc::NF_ACCEPT - 1;

/// The matches and targets that read or change a packet's conntrack entry.
pub(super) const STATEFUL_EXTENSIONS: [&str; 15] = [
    "cluster",
    "connbytes",
    "connlabel",
    "connlimit",
    "connmark",
    "conntrack",
    "helper",
    "state",
    "CONNMARK",
    "CT",
    "DNAT",
    "MASQUERADE",
    "NETMAP",
    "REDIRECT",
    "SNAT",
];

#[derive(Default)]
pub(super) struct Legacy {
    pub(super) findings: Vec<Finding>,
    /// Some rule has the CT target, which can set a connection's zone or timeouts.
    pub(super) customises_conntrack: bool,
    pub(super) uses_conntrack: bool,
}

pub(super) fn find() -> io::Result<Legacy> {
    let names = match fs::read_to_string(TABLE_NAMES) {
        Ok(names) => names,
        Err(error) if error.kind() == ErrorKind::PermissionDenied => possible_tables(),
        // A kernel without ip_tables has no such file. If all of /proc is missing, that is an error.
        Err(error) if error.kind() == ErrorKind::NotFound => {
            return fs::metadata("/proc/thread-self/net").map(|_| Legacy::default());
        }
        Err(error) => return Err(error),
    };
    let mut legacy = Legacy::default();
    for name in names.lines() {
        let table = match read(name) {
            Err(error) if error.kind() == ErrorKind::NotFound => continue,
            table => table?,
        };
        let entries = Bytes(&table.entries);
        legacy.customises_conntrack |= name == "raw" && has_ct_target(entries);
        legacy.uses_conntrack |= names_stateful_extension(entries);
        for (hook, chain) in TRANSIT_CHAINS {
            let Some((first, policy)) = table.chains[hook] else { continue };
            let drops = verdict(entries.after(policy)) != Some(ACCEPT);
            if let Some(effect) = chain_effect(drops, has_transit_rules(entries, first, policy)) {
                let finding = Finding(format!("iptables-legacy -t {name} -S {chain} {effect}"));
                legacy.findings.push(finding);
            }
        }
    }
    Ok(legacy)
}

/// The tables whose modules are loaded. Only root may read the list of tables, so other users must
/// ask for each of these by name. Asking for a table that does not exist creates an empty one,
/// which does less harm than overlooking a table that has rules.
fn possible_tables() -> String {
    let present = TABLE_MODULES.into_iter().filter(|module| !modules::is_absent(module));
    present.map(|module| module.replace("iptable_", "") + "\n").collect()
}

fn read(name: &str) -> io::Result<LegacyTable> {
    for _ in 1..ATTEMPTS {
        match LegacyTable::read(name) {
            Err(error) if error.kind() == ErrorKind::WouldBlock => {}
            result => return result,
        }
    }
    LegacyTable::read(name)
}

fn verdict(entry: Bytes) -> Option<i32> {
    entry.after(entry.u16_at(TARGET_OFFSET)?.into()).u32_at(TARGET_DATA).map(u32::cast_signed)
}

fn has_ct_target(mut entry: Bytes) -> bool {
    while let (Some(target), Some(len @ 1..)) =
        (entry.u16_at(TARGET_OFFSET), entry.u16_at(NEXT_OFFSET))
    {
        let target = entry.after(target.into());
        let flags = target.u16_at(TARGET_DATA).unwrap_or(0);
        if target.after(TARGET_NAME).until_nul() == b"CT" && flags & XT_CT_NOTRACK == 0 {
            return true;
        }
        entry = entry.after(len.into());
    }
    false
}

/// Whether a table has such an extension's name, ended by a NUL. A chain or a comment may have it
/// too, which only errs on the safe side.
fn names_stateful_extension(entries: Bytes) -> bool {
    let pieces = entries.0.split_inclusive(|&byte| byte == 0);
    let mut texts =
        pieces.filter_map(|piece| piece.strip_suffix(&[0])).filter(|text| !text.is_empty());
    texts.any(|text| STATEFUL_EXTENSIONS.iter().any(|name| text.ends_with(name.as_bytes())))
}

fn has_transit_rules(entries: Bytes, mut offset: usize, end: usize) -> bool {
    while offset < end {
        let entry = entries.after(offset);
        match entry.u16_at(NEXT_OFFSET) {
            Some(len @ 1..) if is_for_loopback(entry) => offset += usize::from(len),
            _ => return true,
        }
    }
    false
}

fn is_for_loopback(entry: Bytes) -> bool {
    INTERFACE_MATCHES.into_iter().any(|(name, mask, inverse)| {
        entry.array_at(name) == Some(*b"lo\0")
            && entry.array_at(mask) == Some([0xFF; 3])
            && entry.array_at(INVERSE_FLAGS).is_some_and(|[flags]| flags & inverse == 0)
    })
}
