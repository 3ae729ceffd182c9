//! How large a worker's UMEM is, and how its chunks are divided among the ports.
//!
//! For each socket the kernel keeps a record of every chunk of its UMEM. If the UMEM grew with the
//! queues, that memory would grow with their square. So its size has a limit, beyond which each
//! queue gets fewer chunks. Only what a NIC's own rings hold in zero-copy comes on top.

use crate::{MAX_PORTS, PortId};

/// The largest UMEM, as a multiple of the ring size.
const MAX_RINGS: u32 = 16;
/// Room for ports and queues that are added later, as a multiple of the ring size. A UMEM has this
/// much if [`MAX_RINGS`] allows.
pub(crate) const SPARE_RINGS: u32 = 8;
/// What a port with one queue needs: one ring's worth to receive, and one to send.
pub(crate) const ONE_PORT_RINGS: u32 = 2;
/// The smallest quota, which is enough chunks for the longest frame.
const MIN_QUOTA: u32 = 32;
/// A NIC takes chunks in groups, of 64 on mlx5. With too few it receives nothing, even for Linux.
const MIN_ZERO_COPY_QUOTA: u32 = 256;

/// What one port asks of each worker.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Demand {
    pub(crate) port: PortId,
    pub(crate) queues: u32,
    /// The chunks that sit in the NIC's own ring for each queue. Zero in copy mode.
    pub(crate) nic_ring: u32,
}

/// The most chunks that one socket may hold, so that no port can starve another.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Quota {
    /// For receiving: the chunks in the fill ring, the NIC and the RX ring together.
    pub(crate) rx: u32,
    /// For sending. Only the first of a worker's sockets on a port sends.
    pub(crate) tx: u32,
}

/// Which port has been promised how many chunks of a UMEM. All workers' UMEMs are divided alike.
#[derive(Debug)]
pub(crate) struct Budget {
    ring_size: u32,
    unclaimed: u32,
    claims: [u32; MAX_PORTS],
    /// What each port may claim at least, if that much is free.
    shares: [u32; MAX_PORTS],
}

impl Demand {
    fn chunks(&self, ring_size: u32) -> u32 {
        self.queues * (self.nic_ring + ring_size) + ring_size
    }
}

/// The number of chunks that a UMEM needs for these ports.
pub(crate) fn umem_chunks(demands: &[Demand], ring_size: u32, spare_rings: u32) -> u32 {
    let rings: u32 = demands.iter().map(|demand| demand.queues + 1).sum();
    let in_nics: u32 = demands.iter().map(|demand| demand.queues * demand.nic_ring).sum();
    ((rings + spare_rings).min(MAX_RINGS) * ring_size).max(fewest_chunks(demands)) + in_nics
}

/// The smallest UMEM in which every queue still gets [`MIN_QUOTA`].
pub(crate) fn fewest_chunks(demands: &[Demand]) -> u32 {
    2 * MIN_QUOTA * demands.iter().map(|demand| demand.queues + 1).sum::<u32>()
}

impl Budget {
    /// Sets shares aside for the first ports, in proportion to what they ask.
    pub(crate) fn new(chunks: u32, ring_size: u32, demands: &[Demand]) -> Self {
        let asked: u64 = demands.iter().map(|demand| u64::from(demand.chunks(ring_size))).sum();
        let offered = chunks - (ONE_PORT_RINGS * ring_size).min(chunks / 8);
        // In a small UMEM, the first port that is added later leaves room for a second.
        let mut shares = [(ONE_PORT_RINGS * ring_size).min(chunks / 6); MAX_PORTS];
        for demand in demands {
            let share = u64::from(demand.chunks(ring_size)) * asked.min(offered.into()) / asked;
            shares[demand.port.index()] = share as u32;
        }
        Self { ring_size, unclaimed: chunks, claims: [0; MAX_PORTS], shares }
    }

    /// Gives one of the first ports its share. Returns `None` if that is too little for its queues.
    pub(crate) fn claim_share(&mut self, demand: Demand) -> Option<Quota> {
        self.claim_up_to(self.shares[demand.port.index()], demand)
    }

    /// Gives chunks to a port that is added later, or comes back with more queues. Such a port may
    /// take up to half of the unclaimed chunks.
    pub(crate) fn claim(&mut self, demand: Demand) -> Option<Quota> {
        self.claim_up_to(self.shares[demand.port.index()].max(self.unclaimed / 2), demand)
    }

    pub(crate) fn release(&mut self, port: PortId) {
        self.unclaimed += std::mem::take(&mut self.claims[port.index()]);
    }

    fn claim_up_to(&mut self, limit: u32, demand: Demand) -> Option<Quota> {
        let chunks = limit.min(self.unclaimed);
        // One TX ring carries the frames of many RX queues, so it gets at least a quarter of the
        // port's chunks, up to the ring's size.
        let tx = self.ring_size.min(chunks / (demand.queues + 1).min(4));
        let rx = (demand.nic_ring + self.ring_size).min((chunks - tx) / demand.queues);
        if rx.min(tx) < MIN_QUOTA || rx < demand.nic_ring.min(MIN_ZERO_COPY_QUOTA) {
            return None;
        }
        let claim = demand.queues * rx + tx;
        self.claims[demand.port.index()] += claim;
        self.unclaimed -= claim;
        Some(Quota { rx, tx })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const RING_SIZE: u32 = 2048;

    fn demands(ports: u8, queues: u32, nic_ring: u32) -> Vec<Demand> {
        (0..ports).map(|port| Demand { port: PortId(port), queues, nic_ring }).collect()
    }

    fn start(demands: &[Demand]) -> (Budget, Vec<Quota>) {
        let mut budget =
            Budget::new(umem_chunks(demands, RING_SIZE, SPARE_RINGS), RING_SIZE, demands);
        let quotas = demands.iter().map(|&demand| budget.claim_share(demand).unwrap()).collect();
        (budget, quotas)
    }

    #[test]
    fn few_queues_get_whole_rings_beside_the_nics_own() {
        assert_eq!(start(&demands(2, 4, 0)).1, [Quota { rx: 2048, tx: 2048 }; 2]);
        assert_eq!(start(&demands(2, 4, 512)).1, [Quota { rx: 2560, tx: 2048 }; 2]);
    }

    #[test]
    fn any_number_of_queues_is_served_and_never_promised_more_than_there_is() {
        for (ports, queues, nic_ring) in [(1, 256, 0), (32, 1, 0), (32, 256, 0), (2, 64, 2048)] {
            let demands = demands(ports, queues, nic_ring);
            let (_, quotas) = start(&demands);
            let promised: u32 = quotas.iter().map(|quota| queues * quota.rx + quota.tx).sum();
            assert!(promised < umem_chunks(&demands, RING_SIZE, SPARE_RINGS));
            assert!(quotas.iter().all(|quota| quota.rx > nic_ring));
        }
    }

    #[test]
    fn a_port_that_comes_back_gets_what_it_had() {
        let demands = demands(2, 32, 0);
        let (mut budget, quotas) = start(&demands);
        budget.release(PortId(0));
        assert_eq!(budget.claim(demands[0]), Some(quotas[0]));
    }

    #[test]
    fn two_ports_can_each_go_from_one_queue_to_sixty_four() {
        let (mut budget, _) = start(&demands(2, 1, 0));
        for demand in demands(2, 64, 0) {
            budget.release(demand.port);
            assert!(budget.claim(demand).is_some());
        }
    }

    #[test]
    fn a_late_zero_copy_port_is_refused_rather_than_starved() {
        for (nic_ring, is_served) in [(0, true), (1024, false)] {
            let (mut budget, _) = start(&demands(2, 1, nic_ring));
            assert_eq!(budget.claim(demands(3, 64, nic_ring)[2]).is_some(), is_served);
        }
    }

    #[test]
    fn four_ports_can_be_added_and_the_fifth_is_refused() {
        let (mut budget, _) = start(&demands(2, 1, 0));
        let added: Vec<_> = demands(7, 1, 0)[2..].iter().map(|&port| budget.claim(port)).collect();
        let whole = Some(Quota { rx: 2048, tx: 2048 });
        assert_eq!(added, [whole, whole, whole, whole, None]);
    }
}
