//! The engine's parts, one at a time: the encapsulations, the route lookup and the queues.

use std::hint::black_box;
use std::net::Ipv4Addr;
use std::time::Duration;

use criterion::{BenchmarkId, Criterion, Throughput, criterion_group, criterion_main};
use crossbeam::queue::ArrayQueue;
use dataplane::{Command, PrefixTable, UsageKey};
use ipnet::Ipv4Net;
use shim_atm::{FlowId, encapsulation, ipv4};

/// Operations in one iteration.
const BURST: usize = 256;

/// Each operation compresses a header and expands it again.
fn encapsulations(criterion: &mut Criterion) {
    let mut group = criterion.benchmark_group("encapsulation");
    group.throughput(Throughput::Elements(BURST as u64));
    let mut datagram = [7; 64];
    let (source, destination) = (Ipv4Addr::new(198, 18, 0, 1), Ipv4Addr::new(198, 19, 0, 1));
    datagram[..20].copy_from_slice(&ipv4::header(source, destination, ipv4::UDP, 64, 64));
    let narrow = FlowId::narrowest(&datagram).expect("it is whole");
    for (name, flow) in [("type1", narrow), ("type2", narrow.host_pair())] {
        let mut datagrams = vec![datagram; BURST];
        group.bench_function(name, |bencher| {
            bencher.iter(|| {
                datagrams.iter_mut().for_each(|each| {
                    encapsulation::compress(flow.kind(), each).expect("it is whole")
                });
                black_box(&mut datagrams);
                datagrams
                    .iter_mut()
                    .for_each(|each| encapsulation::expand(&flow, each).expect("it is intact"));
            });
        });
    }
}

/// Random addresses within random prefixes, most of them /24 as in the Internet's table.
fn route_lookup(criterion: &mut Criterion) {
    let mut group = criterion.benchmark_group("route_lookup");
    group.throughput(Throughput::Elements(BURST as u64));
    let mut rng = fastrand::Rng::with_seed(1);
    for routes in [1_000, 1_000_000] {
        let prefix = |_| Ipv4Net::new_assert(rng.u32(..).into(), rng.u8(16..36).min(24)).trunc();
        let prefixes: Vec<_> = (0..routes).map(prefix).collect();
        let mut table = PrefixTable::default();
        prefixes.iter().zip(1..).for_each(|(&prefix, route)| table.insert(prefix, route));
        let within =
            |prefix: &Ipv4Net, bits: u32| prefix.addr() | prefix.hostmask() & Ipv4Addr::from(bits);
        let addresses: Vec<_> =
            (0..1 << 21).map(|_| within(&prefixes[rng.usize(..routes)], rng.u32(..))).collect();
        let mut bursts = addresses.chunks(BURST).cycle();
        group.bench_function(BenchmarkId::from_parameter(routes), |bencher| {
            bencher.iter(|| {
                bursts
                    .next()
                    .into_iter()
                    .flatten()
                    .fold(0, |all, &address| all ^ table.lookup(address))
            });
        });
    }
}

/// Each operation is a push and a pop, on one thread.
fn queues(criterion: &mut Criterion) {
    let mut group = criterion.benchmark_group("queue");
    group.throughput(Throughput::Elements(BURST as u64));
    let queue = ArrayQueue::new(16 * 1024);
    group.bench_function("command", |bencher| {
        bencher.iter(|| {
            (0..BURST).for_each(|_| {
                queue.push(black_box(Command::Read(UsageKey::Nothing))).expect("it has room")
            });
            std::iter::from_fn(|| queue.pop()).map(black_box).count()
        });
    });
}

criterion_group! {
    name = benches;
    config = Criterion::default().warm_up_time(Duration::from_millis(500)).measurement_time(Duration::from_secs(2));
    targets = encapsulations, route_lookup, queues
}
criterion_main!(benches);
