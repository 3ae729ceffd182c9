//! Adds up what the programs have counted on each CPU.

use std::io;

use crate::ebpf::layout;
use crate::ebpf::map::Map;
use crate::ebpf::object::Object;
use crate::port::traffic::PortTraffic;
use crate::{Counter, Counters, MAX_PORTS, PortId, Usage};

pub(super) struct Statistics {
    map: Map,
    /// What earlier ports with the same number had received and sent.
    past: [[Usage; 2]; MAX_PORTS],
}

impl Statistics {
    pub(super) fn new(maps: &Object) -> io::Result<Self> {
        Ok(Self { map: maps.map(c"statistics")?, past: Default::default() })
    }

    /// Counts a newly attached port's traffic from zero, as its new sockets do.
    pub(super) fn restart(&mut self, port: PortId) {
        self.past[port.index()] = self.read().1[port.index()];
    }

    pub(super) fn add_to(&self, counters: &mut Counters, ports: &mut [PortTraffic]) {
        let (own, traffic) = self.read();
        *counters += &own;
        for ((port, total), past) in ports.iter_mut().zip(traffic).zip(self.past) {
            let [received, sent] = [0, 1].map(|way| Usage {
                packets: total[way].packets.saturating_sub(past[way].packets),
                bytes: total[way].bytes.saturating_sub(past[way].bytes),
            });
            *port += PortTraffic { received, sent, ..PortTraffic::default() };
        }
    }

    fn read(&self) -> (Counters, [[Usage; 2]; MAX_PORTS]) {
        let (mut counters, mut traffic) = (Counters::default(), [[Usage::default(); 2]; MAX_PORTS]);
        for cpu in self.map.get_each::<layout::statistics>(0).unwrap_or_default() {
            Counter::ALL
                .iter()
                .zip(cpu.counters)
                .for_each(|(&name, count)| counters[name] += count);
            for (port, [received, sent]) in traffic.iter_mut().enumerate() {
                *received += cpu.received[port].into();
                *sent += cpu.sent[port].into();
                counters[Counter::Offloaded] += cpu.sent[port].packets;
            }
        }
        (counters, traffic)
    }
}
