//! Summaries of repeated measurements.

/// Sorts the values, of which there must be some.
pub(crate) fn median(values: &mut [f64]) -> f64 {
    values.sort_by(f64::total_cmp);
    values[(values.len() - 1) / 2].midpoint(values[values.len() / 2])
}

/// The least, the median and the greatest.
pub(crate) fn range(values: &[f64]) -> [f64; 3] {
    let mut sorted = values.to_vec();
    let median = median(&mut sorted);
    [sorted[0], median, sorted[sorted.len() - 1]]
}

/// The median of each round's ratio, which cancels what slowed a whole round.
pub(crate) fn ratio(own: &[f64], other: &[f64]) -> f64 {
    median(&mut own.iter().zip(other).map(|(own, other)| own / other).collect::<Vec<_>>())
}
