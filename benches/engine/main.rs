//! The engine alone, on real frames in memory, in random flow order; and DPDK's `rte_hash` beside
//! it, if it is installed. These are not forwarding rates: no frame is received or sent.

mod rte_hash;
mod workload;

use std::time::{Duration, Instant};

use criterion::{
    BenchmarkId, Criterion, SamplingMode, Throughput, criterion_group, criterion_main,
};

use self::rte_hash::RteHash;
use self::workload::{BURST, Job, Workload};

const FLOWS: [usize; 3] = [1 << 10, 1 << 15, 1 << 20];

/// An iteration is one burst. Filling the frames, which a NIC would do, is outside the time.
fn engine(criterion: &mut Criterion) {
    let mut peer =
        RteHash::start().inspect_err(|error| eprintln!("rte_hash is not measured: {error}")).ok();
    let mut group = criterion.benchmark_group("engine");
    group
        .throughput(Throughput::Elements(BURST as u64))
        .sampling_mode(SamplingMode::Flat)
        .sample_size(30);
    group.warm_up_time(Duration::from_millis(500)).measurement_time(Duration::from_secs(2));
    for flows in FLOWS {
        for job in [Job::Route, Job::Pop, Job::Swap, Job::Push] {
            let mut workload = None;
            group.bench_function(BenchmarkId::new(job.name(), flows), |bencher| {
                let workload = workload.get_or_insert_with(|| Workload::new(job, flows));
                bencher.iter_custom(|bursts| workload.run(bursts));
            });
        }
        if let Some(peer) = &mut peer {
            group.bench_function(BenchmarkId::new("rte_hash", flows), |bencher| {
                bencher.iter_custom(|bursts| {
                    peer.time(flows, bursts * BURST as u64).expect("it answers")
                });
            });
        }
    }
}

/// The longest that one command holds up a worker while its tables grow to a million flows.
fn longest_pause(criterion: &mut Criterion) {
    let mut group = criterion.benchmark_group("growth");
    group.sampling_mode(SamplingMode::Flat).sample_size(10);
    group.warm_up_time(Duration::from_nanos(1)).measurement_time(Duration::from_nanos(1));
    group.bench_function("longest_pause", |bencher| {
        bencher.iter_custom(|runs| {
            let longest = |_| {
                let mut engine = workload::router(1 << 20);
                let pause = |command| {
                    let start = Instant::now();
                    engine.apply(command);
                    start.elapsed()
                };
                workload::bindings(Job::Swap, 1 << 20).map(pause).max().unwrap_or_default()
            };
            (0..runs).map(longest).sum()
        });
    });
}

criterion_group!(benches, engine, longest_pause);
criterion_main!(benches);
