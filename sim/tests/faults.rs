//! The simulator's properties, on a few hundred seeds. `examples/seeds.rs` runs more.

use std::time::Duration;

use control::LABEL_REST;
use sim::Property;
use sim::scenario::{self, Run};

fn run(seed: u64) -> Run {
    scenario::run(seed, LABEL_REST).unwrap_or_else(|violation| panic!("seed {seed}: {violation}"))
}

#[test]
fn every_property_holds_on_seeds_that_reach_every_mechanism() {
    let runs: Vec<_> = (0..400).map(run).collect();
    for counter in [
        "swapped",
        "multicast_copies",
        "to_kernel_same_port",
        "drop_unknown_label",
        "labels_exhausted",
        "reclaims_acknowledged",
        "label_ranges_received",
        "ifmp_resets",
        "probes_answered",
        "strays_answered",
        "ifmp_drop_out_of_order",
    ] {
        assert!(runs.iter().any(|run| run.totals.counters.contains_key(counter)), "no {counter}");
    }
    assert!(runs.iter().any(|run| run.totals.measured_loss > 0));
    assert!(runs.iter().any(|run| run.recovered_in > LABEL_REST));
}

#[test]
fn without_their_rest_labels_deliver_a_datagram_to_another_connection() {
    let violations =
        (0..5000).filter_map(|seed| Some((seed, scenario::run(seed, Duration::ZERO).err()?)));
    let mut violations =
        violations.filter(|(_, violation)| violation.property == Property::Integrity);
    let (seed, violation) = violations.next().expect("some seed shows it");
    let (sent, arrived) = violation.detail.split_once(" arrived as ").expect("two flows");
    assert!(sent.starts_with("udp") && arrived.starts_with("udp"), "{violation}");
    run(seed);
}

#[test]
fn the_same_seed_gives_the_same_trace() {
    for seed in 0..20 {
        assert_eq!(run(seed), run(seed));
        assert_ne!(run(seed).totals.trace, run(seed + 1).totals.trace);
    }
}
