//! Why a connection stays with Linux.

use std::fmt;

use linux::conntrack::State;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Reason {
    NoVerdict,
    /// Linux has forwarded a packet, but not since its conntrack entry was last seen to change.
    Unconfirmed,
    OtherPath,
    Translated,
    Helper,
    Marked,
    Flowtable,
    OpeningOrClosing,
    NoEntry,
    ConntrackFailed,
    TableFull,
}

impl Reason {
    /// What in a conntrack entry keeps its connection with Linux. `mark` is the `kernel-mark` key.
    pub(super) fn in_state(state: &State, mark: u32) -> Option<Self> {
        [
            (state.is_translated, Self::Translated),
            (state.has_helper, Self::Helper),
            (state.mark & mark != 0, Self::Marked),
            (state.is_in_flowtable, Self::Flowtable),
            (state.is_opening_or_closing, Self::OpeningOrClosing),
        ]
        .into_iter()
        .find_map(|(applies, reason)| applies.then_some(reason))
    }
}

impl fmt::Display for Reason {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::NoVerdict => {
                "Linux has not lately forwarded one of this flow unchanged: it is new, or Linux drops, rewrites or encrypts it, or sends it out of an interface that is not a port"
            }
            Self::Unconfirmed => {
                "Linux has yet to forward a second packet since the rules or its conntrack entry changed"
            }
            Self::OtherPath => "Linux sends it by another port or next hop than the main table gives",
            Self::Translated => "Linux translates it (NAT)",
            Self::Helper => "it has a conntrack helper",
            Self::Marked => "its conntrack mark has a bit of kernel-mark",
            Self::Flowtable => "it is in one of Linux's flowtables",
            Self::OpeningOrClosing => "conntrack has it as opening or closing, not as established",
            Self::NoEntry => "the rules use conntrack, and it has no entry in the default zone, or the node cannot read one (load nf_conntrack_netlink, and restart)",
            Self::ConntrackFailed => "its conntrack entry cannot be read or updated",
            Self::TableFull => "the node has reached max-flows, or this connection has too many TOS and TTL values",
        })
    }
}
