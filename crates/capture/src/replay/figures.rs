//! How a replay writes its numbers.

use indicatif::HumanCount;

pub(super) fn percent(part: u64, whole: u64) -> f64 {
    100.0 * part as f64 / whole.max(1) as f64
}

/// A string, because `HumanCount` ignores the width of a column.
pub(super) fn count(value: u64) -> String {
    HumanCount(value).to_string()
}
