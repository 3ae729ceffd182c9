//! Relates the node's time to the programs' clock, which is the kernel's `CLOCK_MONOTONIC`.

use std::fs;
use std::time::{Duration, Instant};

use rustix::time::{ClockId, clock_gettime};

/// What the programs' clock showed at this instant, in nanoseconds. It wraps if that was before boot.
pub(super) fn kernel_time(instant: Instant) -> u64 {
    let now = Duration::try_from(clock_gettime(ClockId::Monotonic)).unwrap_or_default();
    // In a time namespace this process's clock has an offset, and the programs' clock has none.
    let offsets = fs::read_to_string("/proc/self/timens_offsets").unwrap_or_default();
    let offset = monotonic_offset(&offsets).unwrap_or(0);
    (now.as_nanos() as i128 - instant.elapsed().as_nanos() as i128 - offset) as u64
}

fn monotonic_offset(offsets: &str) -> Option<i128> {
    let line = offsets.lines().find_map(|line| line.strip_prefix("monotonic"))?;
    let mut numbers = line.split_whitespace().map(str::parse::<i128>);
    Some(numbers.next()?.ok()? * 1_000_000_000 + numbers.next()?.ok()?)
}

#[cfg(test)]
mod tests {
    #[test]
    fn a_time_namespace_can_be_behind_the_kernel() {
        let offsets = "monotonic          -3 500000000\nboottime            7         0\n";
        assert_eq!(super::monotonic_offset(offsets), Some(-2_500_000_000));
    }
}
