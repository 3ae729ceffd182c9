//! FANP Neighbor Discovery: its rules one by one, our departures from them, and faulty networks.

mod departures;
mod draft;
mod faults;
mod network;
mod rules;

use std::net::Ipv4Addr;

use control::Time;
use control::config::{DefaultChannel, Fanp, PortConfig};
use control::fanp::Link;
use control::fanp::message::{Capabilities, Message, Object, Op};
use control::framing::Datagram;
use ipnet::Ipv4Net;
use shim_atm::{Mac, ipv4};

const ALL_NODES: Ipv4Addr = Ipv4Addr::new(224, 0, 0, 1);

fn seconds(count: u64) -> Time {
    Time::from_secs(count)
}

fn address(host: u8) -> Ipv4Addr {
    Ipv4Addr::new(10, 0, 0, host)
}

fn mac(host: u8) -> Mac {
    Mac([2, 0, 0, 0, 0, host])
}

fn port(fanp: Fanp) -> PortConfig {
    PortConfig { fanp, ..PortConfig::named("eth0") }
}

fn link(port: &PortConfig, host: u8, seed: u64, now: Time) -> Link {
    let subnet = Ipv4Net::new(address(host), 16).unwrap();
    Link::new(port, mac(host), vec![subnet], port.labels, seed, now).unwrap()
}

fn message(op: Op, sender_id: u32, receiver_id: u32) -> Message {
    let capability = op.carries_objects().then(|| Object::Capability(Capabilities::default()));
    let receiver_id = if op == Op::Init { 0 } else { receiver_id };
    Message { op, sender_id, receiver_id, objects: capability.into_iter().collect() }
}

fn frame(source: Ipv4Addr, destination: Ipv4Addr, payload: &[u8]) -> Vec<u8> {
    Datagram {
        source_mac: mac(source.octets()[3]),
        destination_mac: Mac::BROADCAST,
        source,
        destination,
        protocol: ipv4::FANP,
        ttl: 1,
        payload,
    }
    .emit(DefaultChannel::Ethernet)
}
