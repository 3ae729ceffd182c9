//! Policy routing. A node looks in the local table and then in the main table, which is what
//! Linux's default rules do. Any other rule that can match transit traffic is policy.
//! The constants are those of `linux/fib_rules.h`.

use std::io;
use std::net::Ipv4Addr;

use libc::{RT_TABLE_DEFAULT, RT_TABLE_LOCAL, RT_TABLE_MAIN};
use netlink_sys::protocols::NETLINK_ROUTE;

use super::Finding;
use crate::netlink::{Bytes, Request, none_if};

const HEADER_LEN: usize = 12;
const FIB_RULE_INVERT: u32 = 2;
const FR_ACT_TO_TBL: u8 = 1;
const FRA_DST: u16 = 1;
const FRA_SRC: u16 = 2;
const FRA_IIFNAME: u16 = 3;
const FRA_PRIORITY: u16 = 6;
const FRA_FWMARK: u16 = 10;
const FRA_SUPPRESS_PREFIXLEN: u16 = 14;
const FRA_TABLE: u16 = 15;
const FRA_OIFNAME: u16 = 17;
const FRA_UID_RANGE: u16 = 20;
const FRA_PROTOCOL: u16 = 21;

pub(super) fn find() -> io::Result<Vec<Finding>> {
    let mut header = [0; HEADER_LEN];
    header[0] = libc::AF_INET as u8;
    let rules = Request::new(NETLINK_ROUTE, libc::RTM_GETRULE, &header).dump(Rule::parse);
    // A kernel built without policy routing has no rules to change.
    let Some(rules) = none_if(&[libc::EOPNOTSUPP, libc::EAFNOSUPPORT], rules.map(Some))? else {
        return Ok(Vec::new());
    };

    let mut findings = Vec::new();
    let (mut seen_local, mut seen_main) = (false, false);
    for rule in rules {
        let remark = match rule.scope {
            Scope::OwnTraffic => continue,
            Scope::AllToTable(RT_TABLE_LOCAL) => {
                seen_local = true;
                continue;
            }
            Scope::AllToTable(RT_TABLE_MAIN) => {
                seen_main = true;
                if seen_local {
                    continue;
                }
                " comes before any lookup of table local"
            }
            Scope::AllToTable(RT_TABLE_DEFAULT) if seen_main => continue,
            Scope::AllToTable(_) | Scope::Other => "",
        };
        findings.push(Finding(format!("ip rule {}{remark}", rule.summary)));
    }
    if !seen_main {
        findings.push(Finding("ip rule \"from all lookup main\" is missing".to_owned()));
    }
    Ok(findings)
}

struct Rule {
    scope: Scope,
    /// The priority and the commonest selectors, in the words of `ip rule`.
    summary: String,
}

enum Scope {
    OwnTraffic,
    AllToTable(u8),
    Other,
}

impl Rule {
    fn parse(message: Bytes) -> Option<Self> {
        let [_family, to_len, from_len, tos, table, _, _, action] = message.array_at(0)?;
        let inverted = message.u32_at(8)? & FIB_RULE_INVERT != 0;
        let rule = message.after(HEADER_LEN);
        let scope = if inverted {
            Scope::Other
        } else if rule.attributes().any(selects_own_traffic) {
            Scope::OwnTraffic
        } else if action == FR_ACT_TO_TBL && tos == 0 && rule.attributes().all(selects_nothing) {
            Scope::AllToTable(table)
        } else {
            Scope::Other
        };

        let number = |kind| rule.attribute(kind)?.u32_at(0);
        let prefix = |kind, len| {
            Some(format!("{}/{len}", Ipv4Addr::from(rule.attribute(kind)?.array_at::<4>(0)?)))
        };
        let words = [
            Some(format!("{}:", number(FRA_PRIORITY).unwrap_or(0))),
            inverted.then(|| "not".to_owned()),
            Some(format!("from {}", prefix(FRA_SRC, from_len).as_deref().unwrap_or("all"))),
            prefix(FRA_DST, to_len).map(|to| format!("to {to}")),
            number(FRA_FWMARK).map(|mark| format!("fwmark {mark:#x}")),
            rule.attribute(FRA_IIFNAME).map(|name| format!("iif {}", name.text())),
            rule.attributes().any(is_left_out_of_summary).then(|| "...".to_owned()),
            Some(action_words(action, number(FRA_TABLE).unwrap_or(table.into()))),
        ];
        Some(Self { scope, summary: words.into_iter().flatten().collect::<Vec<_>>().join(" ") })
    }
}

fn selects_own_traffic((kind, value): (u16, Bytes)) -> bool {
    match kind {
        FRA_IIFNAME => value.until_nul() == b"lo",
        // `oif` matches only packets from a local socket that is bound to that interface.
        FRA_OIFNAME => true,
        // The kernel routes transit traffic as user 0.
        FRA_UID_RANGE => value.u32_at(0).is_some_and(|first| first > 0),
        _ => false,
    }
}

fn selects_nothing((kind, value): (u16, Bytes)) -> bool {
    match kind {
        FRA_PRIORITY | FRA_TABLE | FRA_PROTOCOL => true,
        FRA_SUPPRESS_PREFIXLEN => value.u32_at(0) == Some(u32::MAX),
        _ => false,
    }
}

fn is_left_out_of_summary(attribute: (u16, Bytes)) -> bool {
    !selects_nothing(attribute)
        && !matches!(attribute.0, FRA_SRC | FRA_DST | FRA_FWMARK | FRA_IIFNAME)
}

fn action_words(action: u8, table: u32) -> String {
    match (action, u8::try_from(table)) {
        (FR_ACT_TO_TBL, Ok(RT_TABLE_LOCAL)) => "lookup local",
        (FR_ACT_TO_TBL, Ok(RT_TABLE_MAIN)) => "lookup main",
        (FR_ACT_TO_TBL, Ok(RT_TABLE_DEFAULT)) => "lookup default",
        (FR_ACT_TO_TBL, Ok(0)) => "lookup [l3mdev-table]",
        (FR_ACT_TO_TBL, _) => return format!("lookup {table}"),
        (2, _) => "goto",
        (3, _) => "nop",
        (6, _) => "blackhole",
        (7, _) => "unreachable",
        (8, _) => "prohibit",
        _ => return format!("action {action}"),
    }
    .to_owned()
}
