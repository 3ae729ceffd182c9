//! What a run is to measure.

use std::time::Duration;

use crate::Forwarder;
use crate::traffic::{Size, Workload};

/// Whatever does not vary the number of flows uses the plan's number that is nearest to this.
pub(crate) const TYPICAL_FLOWS: usize = 1000;

/// What to measure.
#[derive(Debug)]
pub struct Plan {
    /// How often each rate is measured.
    pub rounds: u32,
    /// The length of one measurement.
    pub seconds: Duration,
    /// The packet sizes.
    pub sizes: Vec<Size>,
    /// The numbers of flows, for the first size.
    pub flows: Vec<u32>,
    /// The numbers of nodes between the hosts.
    pub nodes: Vec<u8>,
    /// Only these forwarders; if empty, all that are installed.
    pub only: Vec<Forwarder>,
    /// The parts to run.
    pub parts: Vec<Part>,
}

/// A group of measurements.
#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum Part {
    /// Packets a second from host to host
    Path,
    /// One connection between untouched hosts
    Tcp,
    /// Ping between untouched hosts
    RoundTrip,
    /// Packets a second of one node, for each of its jobs
    Rates,
    /// The delay of one node
    Latency,
    /// Swapping while other flows come and go
    Churn,
    /// New flows a second
    Setup,
    /// The CPU time of a node without traffic
    Idle,
    /// A million flows: their memory, their listing, and a change of their route
    Memory,
    /// From host to host, with the most flows and a route for each
    Routes,
    /// From host to host, with random payloads beside zeros
    Payloads,
    /// From host to host, with the IPv4 framing beside 88b5
    Framing,
    /// One node with a stateful firewall
    Firewall,
    /// An AF_XDP worker's time in user space for each packet
    UserTime,
    /// From host to host, on two cores beside one
    #[value(skip)]
    TwoCores,
}

impl Plan {
    /// Each number of flows for the first size, and then the other sizes.
    pub(crate) fn workloads(&self) -> Vec<Workload> {
        let mut sizes = distinct(&self.sizes);
        let with_each_count =
            |size| distinct(&self.flows).map(move |flows| Workload::new(size, flows as usize));
        let first = sizes.next().into_iter().flat_map(with_each_count);
        first.chain(sizes.map(|size| Workload { size, ..self.typical_workload() })).collect()
    }

    /// The first size, with the number of flows that is nearest to [`TYPICAL_FLOWS`].
    pub(crate) fn typical_workload(&self) -> Workload {
        let flows = self.flows.iter().map(|&flows| flows as usize);
        let flows = flows.min_by_key(|flows| flows.abs_diff(TYPICAL_FLOWS)).unwrap_or(1);
        Workload::new(self.sizes.first().copied().unwrap_or(Size::Small), flows)
    }

    pub(crate) fn most_flows(&self) -> usize {
        self.flows.iter().max().map_or(1, |&flows| flows as usize)
    }
}

/// In the order given, without repeats.
pub(crate) fn distinct<T: Copy + PartialEq>(values: &[T]) -> impl Iterator<Item = T> {
    let is_new = |&(index, value): &(usize, &T)| !values[..index].contains(value);
    values.iter().enumerate().filter(is_new).map(|(_, &value)| value)
}
