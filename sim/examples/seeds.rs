//! Runs the simulator on a range of seeds, and prints each failure and then the totals.
//!
//! ```text
//! cargo run --release -p sim --example seeds -- FIRST COUNT
//! ```

use std::collections::BTreeMap;
use std::io::{self, Write};
use std::process::ExitCode;
use std::time::Duration;

use control::LABEL_REST;
use sim::scenario;

fn main() -> ExitCode {
    let numbers: Result<Vec<u64>, _> = std::env::args().skip(1).map(|text| text.parse()).collect();
    let Ok(&[first, count]) = numbers.as_deref() else {
        eprintln!("usage: seeds FIRST COUNT, such as seeds 0 100000");
        return ExitCode::from(2);
    };
    match run(first..first.saturating_add(count), &mut io::stdout()) {
        Ok(0) => ExitCode::SUCCESS,
        _ => ExitCode::FAILURE,
    }
}

/// Returns the number of seeds that failed.
fn run(seeds: std::ops::Range<u64>, out: &mut impl Write) -> io::Result<u64> {
    let (mut failures, mut slowest) = (0, (Duration::ZERO, seeds.start));
    let mut sums = BTreeMap::<&str, u64>::new();
    for seed in seeds.clone() {
        let trouble = match std::panic::catch_unwind(|| scenario::run(seed, LABEL_REST)) {
            Ok(Ok(scenario::Run { totals, recovered_in })) => {
                slowest = slowest.max((recovered_in, seed));
                let seen = [
                    ("frames", totals.frames),
                    ("delivered", totals.delivered),
                    ("intervals", totals.intervals),
                ];
                for (name, count) in totals.counters.into_iter().chain(seen) {
                    *sums.entry(name).or_default() += count;
                }
                continue;
            }
            Ok(Err(violation)) => violation.to_string(),
            Err(_) => "a panic".to_owned(),
        };
        failures += 1;
        writeln!(out, "seed {seed}: {trouble}")?;
    }
    for (name, sum) in sums {
        writeln!(out, "{sum:>12} {name}")?;
    }
    writeln!(out, "the slowest recovery took {:?}, on seed {}", slowest.0, slowest.1)?;
    writeln!(out, "{failures} of {} seeds failed", seeds.end - seeds.start)?;
    Ok(failures)
}
