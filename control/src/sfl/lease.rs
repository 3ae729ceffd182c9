//! What the querier and the responder both assume about a granted label.

use std::time::Duration;

/// The values that an SFL may have. MPLS reserves the labels below these.
pub(super) const LABELS: std::ops::Range<u32> = 16..1 << 20;

/// How long before expiry a querier stops using a label, and how long after it a responder still
/// accepts it. Section 3.2.4 recommends minutes, which would use up a short lifetime.
pub(super) fn margin(lifetime: Duration) -> Duration {
    (lifetime / 4).min(Duration::from_secs(120))
}
