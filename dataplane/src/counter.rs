//! The names of all that can happen to a packet. The XDP program's list is generated from this one.

use std::ops::{AddAssign, Index, IndexMut};

/// Declares an enum of counters. `show counters`, `trace` and the metrics all read this one list.
#[macro_export]
macro_rules! counters {
    ($(#[$doc:meta])* $enum:ident { $($variant:ident $name:literal $description:literal)* }) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum $enum {
            $(#[doc = $description] $variant,)*
        }

        impl $enum {
            pub const ALL: &[Self] = &[$(Self::$variant),*];

            pub const fn name(self) -> &'static str {
                match self { $(Self::$variant => $name),* }
            }

            pub const fn description(self) -> &'static str {
                match self { $(Self::$variant => $description),* }
            }
        }
    };
}

counters! {
    /// What happened to a packet.
    Counter {
        Routed "routed" "arrived and left without a label"
        Pushed "pushed" "classified and given a label"
        Swapped "swapped" "cut through from one label to another"
        Popped "popped" "arrived with a label and was rebuilt as a datagram"
        Offloaded "offloaded" "sent on by the XDP program itself (also counted by its action)"
        MulticastCopies "multicast_copies" "copied for a further port of a multicast route"
        ChecksumsCompleted "checksums_completed" "had its partial TCP or UDP checksum completed"
        SflMarked "sfl_marked" "left under a synonymous flow label"
        SflCounted "sfl_counted" "arrived under a synonymous flow label"

        ToKernelLocal "to_kernel_local" "is for this host, or a broadcast"
        ToKernelTtl "to_kernel_ttl" "its TTL runs out here"
        ToKernelOptions "to_kernel_options" "has IP options"
        ToKernelProtocol "to_kernel_protocol" "is IFMP, FANP or for a DHCP client: never switched"
        ToKernelMartian "to_kernel_martian" "has an address that is not normally forwarded"
        ToKernelReversePath "to_kernel_reverse_path" "its source fails rp_filter"
        ToKernelNoRoute "to_kernel_no_route" "has no route, or one that rejects it"
        ToKernelOtherRoute "to_kernel_other_route" "its route is one that only Linux can follow"
        ToKernelNoNeighbour "to_kernel_no_neighbour" "the next hop's MAC address is not known"
        ToKernelTooBig "to_kernel_too_big" "is larger than the next link's MTU"
        ToKernelSamePort "to_kernel_same_port" "leaves where it came in; may need an ICMP redirect"
        ToKernelNotForwarding "to_kernel_not_forwarding" "IP forwarding is off on its port"

        DropTruncated "drop_truncated" "is shorter than its headers say"
        DropNotIpv4 "drop_not_ipv4" "holds neither IPv4 nor a label"
        DropOtherMac "drop_other_mac" "is addressed to another station"
        DropBadHeader "drop_bad_header" "has an impossible version or length"
        DropBadChecksum "drop_bad_checksum" "its IP header checksum is wrong"
        DropUnknownLabel "drop_unknown_label" "its label is not bound on this port"
        DropWrongPeer "drop_wrong_peer" "has a label but is not from the port's IFMP peer"
        // Nothing counts this one. Release 0.1 did, so its name stays for the metrics' readers.
        DropUnknownSfl "drop_unknown_sfl" "always zero: such a frame counts as to_kernel_mpls"
        DropMulticastTooBig "drop_multicast_too_big" "is multicast and larger than a port's MTU"
        DropNoFrame "drop_no_frame" "no buffer was free for a multicast copy"
        DropTxFull "drop_tx_full" "the outgoing port is not taking frames"
        DropKernelBusy "drop_kernel_busy" "was for Linux while the port was overloaded"

        ReportsLost "reports_lost" "flow reports that found the control thread's queue full"

        // Counters are added at the end, since a variant's number is public.
        ToKernelMpls "to_kernel_mpls" "has an MPLS label that this node did not grant"
        ToKernelNoRedirect "to_kernel_no_redirect" "its port cannot send what XDP redirects to it"
        DropNoHeadroom "drop_no_headroom" "the driver left XDP no room to rewrite it"
        DropOverload "drop_overload" "was dropped unread, to keep a zero-copy NIC in buffers"
        DropTxRefused "drop_tx_refused" "the outgoing port's driver took it and dropped it"
        DropTxAbandoned "drop_tx_abandoned" "was still waiting to leave when its port was detached"
        TxStalls "tx_stalls" "times that a port sent nothing for 5 s, though frames were waiting"
        RxStalls "rx_stalls" "times that a zero-copy driver had no buffer to receive into for 5 s"
        ToKernelSctp "to_kernel_sctp" "is SCTP, whose CRC its sender may have left unfinished"
        ToKernelSegments "to_kernel_segments" "is longer than the MTU: segments that Linux cuts up"
        CandidatesEvicted "candidates_evicted" "flows whose count toward a label was lost to a full table"
        ToKernelMultipath "to_kernel_multipath" "has a multipath route, on which Linux must choose"
        ToKernelUnjudged "to_kernel_unjudged" "Linux's firewall has yet to let its connection through"
        ToKernelPartial "to_kernel_partial" "has an unfinished checksum, so it may be several segments"
        LabelsOverdue "labels_overdue" "left without a label, since the control thread was late"
        ToKernelRouteChanging "to_kernel_route_changing" "was routed while the routing tables changed"
        ToKernelSplit "to_kernel_split" "its driver did not put its headers in the first buffer"
        DropLabelExpired "drop_label_expired" "its label may have expired while it waited for a worker"
    }
}

/// One worker's counts, or the sum of several.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Counters([u64; Counter::ALL.len()]);

impl Counters {
    pub fn iter(&self) -> impl Iterator<Item = (Counter, u64)> {
        Counter::ALL.iter().copied().zip(self.0)
    }
}

impl Default for Counters {
    fn default() -> Self {
        Self([0; Counter::ALL.len()])
    }
}

impl Index<Counter> for Counters {
    type Output = u64;

    #[inline]
    fn index(&self, counter: Counter) -> &u64 {
        &self.0[counter as usize]
    }
}

impl IndexMut<Counter> for Counters {
    #[inline]
    fn index_mut(&mut self, counter: Counter) -> &mut u64 {
        &mut self.0[counter as usize]
    }
}

impl AddAssign<&Self> for Counters {
    fn add_assign(&mut self, other: &Self) {
        self.0.iter_mut().zip(other.0).for_each(|(sum, count)| *sum += count);
    }
}
