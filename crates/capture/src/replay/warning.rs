//! What the reader of a report must know before trusting its figures.

use std::collections::BTreeMap;

use serde::Serialize;

use super::chain::Totals;
use super::datagram::Skip;
use super::figures::{count, percent};
use crate::link::MAX_LENGTH;
use crate::unsupported;

/// A damaged capture can hold any number of EtherTypes.
const MAX_NAMED: usize = 12;

/// A reason why the figures say little of the capture, or are off.
#[derive(Serialize)]
pub(super) struct Warning {
    /// A key of `skipped`, `ports_not_captured` or `candidates_evicted`.
    pub(super) reason: &'static str,
    pub(super) count: u64,
    pub(super) message: String,
}

/// What became of the capture's packets before the chain.
#[derive(Default)]
pub(super) struct Intake {
    pub(super) packets: u64,
    skipped: [u64; Skip::ALL.len()],
    /// The packets that were skipped as `not_ipv4`, by what they held.
    unread: BTreeMap<Unread, u64>,
    /// Forwarded, but without the ports that the policy looks at.
    pub(super) ports_not_captured: u64,
    /// The last link type that could not be read.
    pub(super) unsupported_link: u16,
}

/// What a frame holds in place of a datagram that can be read.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Unread {
    /// A label whose flow the capture does not give.
    Label,
    Llc,
    EtherType(u16),
}

impl Unread {
    pub(super) fn of(ether_type: u16) -> Self {
        if ether_type <= MAX_LENGTH { Self::Llc } else { Self::EtherType(ether_type) }
    }
}

impl Intake {
    pub(super) fn skip(&mut self, reason: Skip, content: Option<Unread>) {
        self.skipped[reason as usize] += 1;
        if let (Skip::NotIpv4, Some(content)) = (reason, content) {
            *self.unread.entry(content).or_default() += 1;
        }
    }

    /// As in ` (EtherType 0x88cc: 12, LLC: 3)`, the most frequent first. It may be empty.
    pub(super) fn unread(&self) -> String {
        let mut all: Vec<_> = self.unread.iter().collect();
        all.sort_by_key(|&(_, packets)| std::cmp::Reverse(packets));
        let name = |&(content, &packets): &(&Unread, &u64)| match content {
            Unread::Label => {
                format!("labels that the capture does not explain: {}", count(packets))
            }
            Unread::Llc => format!("LLC: {}", count(packets)),
            Unread::EtherType(code) => format!("EtherType {code:#06x}: {}", count(packets)),
        };
        let mut names: Vec<_> = all.iter().take(MAX_NAMED).map(name).collect();
        if all.len() > MAX_NAMED {
            names.push(format!("{} more EtherTypes", all.len() - MAX_NAMED));
        }
        if names.is_empty() { String::new() } else { format!(" ({})", names.join(", ")) }
    }

    pub(super) fn skipped(&self) -> impl Iterator<Item = (Skip, u64)> {
        Skip::ALL.iter().copied().zip(self.skipped).filter(|&(_, packets)| packets > 0)
    }

    /// The reasons that took more than a tenth of the packets come first, the largest at the top.
    pub(super) fn warnings(&self, totals: &Totals) -> Vec<Warning> {
        let large = self.skipped().filter(|&(_, packets)| packets * 10 > self.packets);
        let mut warnings: Vec<_> = large.map(|(reason, n)| self.much_skipped(reason, n)).collect();
        warnings.sort_by_key(|warning| std::cmp::Reverse(warning.count));
        if self.ports_not_captured > 0 {
            let message = format!(
                "the snap length cut off the ports of {:.1}% of the forwarded packets ({}), so \
                 their flows merge: the switched share may be too high, and set-ups and labels too \
                 low; capture with a larger snap length, such as `tcpdump -s 128`",
                percent(self.ports_not_captured, totals.forwarded),
                count(self.ports_not_captured),
            );
            let count = self.ports_not_captured;
            warnings.push(Warning { reason: "ports_not_captured", count, message });
        }
        if totals.candidates_evicted > 0 {
            let message = format!(
                "the table in which a node counts flows overflowed, and lost {} counts, so \
                 set-ups, labels and the switched share may be too low, as they would be on a live \
                 node; raise `max-flows` in a configuration, and give it with -c",
                count(totals.candidates_evicted),
            );
            let count = totals.candidates_evicted;
            warnings.push(Warning { reason: "candidates_evicted", count, message });
        }
        warnings
    }

    fn much_skipped(&self, reason: Skip, packets: u64) -> Warning {
        let advice = match reason {
            Skip::LinkType => {
                let name = unsupported::link_type(self.unsupported_link);
                &format!("; it is {name}: {}", unsupported::EXPORT_IP)
            }
            Skip::Encrypted => "; with the key, decrypt it with `airdecap-ng`",
            Skip::Ipv6 => "; only IPv4 is switched",
            Skip::NotIpv4 => &format!("{}; `cutthru decode` shows what they are", self.unread()),
            Skip::NotCaptured => "; capture with a larger snap length, such as `tcpdump -s 128`",
            Skip::BadChecksum => "; if the capture was anonymised, give --ignore-checksums",
            Skip::Multicast => "; give the groups [[multicast]] routes in a configuration, with -c",
            Skip::TtlExpired => "; a packet passes only if its TTL is greater than --hops",
            Skip::Arp | Skip::Malformed | Skip::Broadcast | Skip::Martian => "",
        };
        let message = format!(
            "{:.1}% of the packets ({}) were skipped: {}{advice}",
            percent(packets, self.packets),
            count(packets),
            reason.description(),
        );
        Warning { reason: reason.name(), count: packets, message }
    }
}
