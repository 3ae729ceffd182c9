//! The timestamp formats of RFC 6374, section 3.4.

use std::time::Duration;

/// NTPv4: 32 bits of seconds, then 32 of binary fraction. We only read it.
pub const NTP: u8 = 2;
/// Truncated IEEE 1588 PTP: 32 bits of seconds, then 32 of nanoseconds. Every node must support it.
pub const PTP: u8 = 3;

const NANOS_PER_SECOND: u64 = 1_000_000_000;

/// The PTP timestamp of a time since 1970.
pub(super) fn ptp(time: Duration) -> u64 {
    time.as_secs() << 32 | u64::from(time.subsec_nanos())
}

/// The time between two timestamps of one clock. `None` for a format that holds no time, for a
/// malformed timestamp, and if `end` is before `start`.
pub fn between(format: u8, start: u64, end: u64) -> Option<Duration> {
    let nanos = |timestamp: u64| match (format, u64::from(timestamp as u32)) {
        (PTP, nanos @ ..NANOS_PER_SECOND) => Some(Duration::from_nanos(nanos)),
        (NTP, fraction) => Some(Duration::from_nanos((fraction * NANOS_PER_SECOND) >> 32)),
        _ => None,
    };
    // The seconds wrap, NTP's in 2036.
    let seconds = ((end >> 32) as u32).wrapping_sub((start >> 32) as u32).cast_signed();
    (Duration::from_secs(seconds.try_into().ok()?) + nanos(end)?).checked_sub(nanos(start)?)
}
