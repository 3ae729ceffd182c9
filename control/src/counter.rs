//! IFMP's counters, and the table that holds every protocol's counts.

use std::ops::{Index, IndexMut};

use crate::{fanp, sfl};

dataplane::counters! {
    /// What IFMP and the label allocator did. Redirects and Reclaims are counted by element.
    Counter {
        FlowsSetUp "flows_set_up" "labels handed out"
        FlowsOverLimit "flows_over_limit" "flows left routed because max-flows was reached"
        LabelsExhausted "labels_exhausted" "flows that had to wait for a free label"
        RedirectsSent "redirects_sent" "Redirect elements sent, refreshes included"
        RedirectsReceived "redirects_received" "Redirect elements received"
        RedirectsOutOfRange "redirects_out_of_range" "Redirects with a label that the link cannot carry"
        RedirectsConflicting "redirects_conflicting" "Redirects whose flow or label was already bound"
        RedirectsUnusable "redirects_unusable" "Redirects for flows that this node never labels, such as its host's own"
        ReclaimsSent "reclaims_sent" "Reclaim elements sent, repeats included"
        ReclaimsReceived "reclaims_received" "Reclaim elements received"
        ReclaimsAcknowledged "reclaims_acknowledged" "Reclaims that the peer acknowledged"
        LabelRangesSent "label_ranges_sent" "Label Range messages sent"
        LabelRangesReceived "label_ranges_received" "Label Range messages received"
        ErrorsSent "ifmp_errors_sent" "IFMP Error messages sent"
        ErrorsReceived "ifmp_errors_received" "IFMP Error messages received"
        Resets "ifmp_resets" "established IFMP adjacencies that were lost"
        RepliesLimited "ifmp_replies_limited" "IFMP replies withheld by a rate limit"
        DropMalformed "ifmp_drop_malformed" "IFMP messages with a bad length, checksum, version or op code"
        DropElement "ifmp_drop_element" "bad elements discarded from good IFMP messages"
        DropLooped "ifmp_drop_looped" "IFMP messages that bore the port's own address"
        DropNotPeer "ifmp_drop_stranger" "IFMP messages from beyond the link, or not from `peer`"
        DropUnsynchronised "ifmp_drop_unsynchronised" "IFMP messages that belong to no current adjacency"
        DropOutOfOrder "ifmp_drop_out_of_order" "IFMP messages with an old sequence number"

        // Counters are added at the end, since a variant's number is public.
        ProbesSent "probes_sent" "probes sent, to prove that labelled frames cross a link"
        ProbesAnswered "probes_answered" "probes that the peer answered"
        RedirectsLate "redirects_late" "Redirects whose lifetime had ended when they were read"
        StraysAnswered "strays_answered" "times that the sender of an unusable labelled frame was told"
        FlowsEvicted "flows_evicted" "idle bindings that were ended to make room within max-flows"
    }
}

#[derive(Debug)]
pub(crate) struct Counters {
    ifmp: [u64; Counter::ALL.len()],
    pub(crate) fanp: [u64; fanp::DropReason::ALL.len()],
    pub(crate) sfl: [u64; sfl::Counter::ALL.len()],
}

impl Default for Counters {
    fn default() -> Self {
        Self { ifmp: [0; _], fanp: [0; _], sfl: [0; _] }
    }
}

impl Index<Counter> for Counters {
    type Output = u64;

    fn index(&self, counter: Counter) -> &u64 {
        &self.ifmp[counter as usize]
    }
}

impl IndexMut<Counter> for Counters {
    fn index_mut(&mut self, counter: Counter) -> &mut u64 {
        &mut self.ifmp[counter as usize]
    }
}
