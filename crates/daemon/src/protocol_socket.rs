//! The packet sockets on which a port's IFMP, FANP and GAL messages reach the control thread.
//!
//! They never enter the workers' rings, so overload there cannot cost an adjacency. Nor can a flood
//! of such messages, which any distant host could send: a second socket keeps a copy of each IFMP
//! ACK that names our instance, a number that is known only on the link.

use std::io::{self, ErrorKind};
use std::sync::Arc;

use control::ifmp::message::{AdjacencyOp, VERSION};
use dataplane::sys::{Instruction, PacketSocket};
use shim_atm::encapsulation::DEFAULT_PREFIX;
use shim_atm::{ethernet, ipv4};

/// Messages read from one socket in one turn.
const MESSAGE_LIMIT: usize = 64;

const ETHER_TYPE: u32 = 12;
const PROTOCOL: u32 = 14 + 9;
const IFMP_VERSION_AND_OP: u32 = 14 + 20;
const IFMP_PEER_INSTANCE: u32 = IFMP_VERSION_AND_OP + 8;
/// On 0/15 the label and LLC/SNAP come first.
const ATM_PREFIX: u32 = DEFAULT_PREFIX.len() as u32;
const VLAN_TAG_PRESENT: u32 = (libc::SKF_AD_OFF + libc::SKF_AD_VLAN_TAG_PRESENT).cast_unsigned();

/// Jumps count the instructions to pass over.
const FILTER: [Instruction; 13] = [
    load(libc::BPF_W, VLAN_TAG_PRESENT),
    equals(0, 0, 10),
    load(libc::BPF_H, ETHER_TYPE),
    equals(ethernet::MPLS as u32, 7, 0),
    equals(ethernet::IPV4 as u32, 3, 0),
    equals(ethernet::LABELLED as u32, 0, 6),
    load(libc::BPF_B, ATM_PREFIX + PROTOCOL),
    instruction(libc::BPF_JMP | libc::BPF_JA, 1),
    load(libc::BPF_B, PROTOCOL),
    equals(ipv4::IFMP as u32, 1, 0),
    equals(ipv4::FANP as u32, 0, 1),
    instruction(libc::BPF_RET, u32::MAX),
    instruction(libc::BPF_RET, 0),
];

pub(crate) struct ProtocolSocket {
    pub(crate) main: Arc<PacketSocket>,
    acks: PacketSocket,
    /// The instance that `acks` listens for.
    instance: u32,
}

impl ProtocolSocket {
    pub(crate) fn open(ifindex: u32) -> io::Result<Self> {
        let main = Arc::new(PacketSocket::open(ifindex, &FILTER)?);
        Ok(Self { main, acks: PacketSocket::open(ifindex, &acks_for(0))?, instance: 0 })
    }

    pub(crate) fn set_instance(&mut self, instance: u32) {
        if instance != self.instance && self.acks.set_filter(&acks_for(instance)).is_ok() {
            self.instance = instance;
        }
    }

    /// Passes on the messages that have come. Returns whether there may be more.
    pub(crate) fn receive(&self, buffer: &mut [u8], mut handle: impl FnMut(&[u8])) -> bool {
        let behind = read(&self.main, buffer, &mut handle);
        // While we keep up, the originals arrive, and in their proper order.
        read(&self.acks, buffer, |copy| {
            if behind {
                handle(copy);
            }
        });
        behind
    }
}

fn read(socket: &PacketSocket, buffer: &mut [u8], mut handle: impl FnMut(&[u8])) -> bool {
    (0..MESSAGE_LIMIT).all(|_| match socket.try_receive(buffer) {
        Ok(len) => {
            handle(&buffer[..len]);
            true
        }
        // A link that went down is reported once, and messages may wait behind that.
        Err(error) => error.kind() != ErrorKind::WouldBlock,
    })
}

fn acks_for(instance: u32) -> [Instruction; 14] {
    let past_prefix = |size, offset| instruction(libc::BPF_LD | libc::BPF_IND | size, offset);
    [
        load(libc::BPF_W, VLAN_TAG_PRESENT),
        equals(0, 0, 11),
        load(libc::BPF_H, ETHER_TYPE),
        equals(ethernet::IPV4.into(), 2, 0),
        equals(ethernet::LABELLED.into(), 0, 8),
        instruction(libc::BPF_LDX | libc::BPF_IMM, ATM_PREFIX),
        past_prefix(libc::BPF_B, PROTOCOL),
        equals(ipv4::IFMP.into(), 0, 5),
        past_prefix(libc::BPF_H, IFMP_VERSION_AND_OP),
        equals(u32::from_be_bytes([0, 0, VERSION, AdjacencyOp::Ack as u8]), 0, 3),
        past_prefix(libc::BPF_W, IFMP_PEER_INSTANCE),
        equals(instance, 0, 1),
        instruction(libc::BPF_RET, u32::MAX),
        instruction(libc::BPF_RET, 0),
    ]
}

const fn instruction(code: u32, k: u32) -> Instruction {
    Instruction { code: code as u16, jt: 0, jf: 0, k }
}

const fn load(size: u32, offset: u32) -> Instruction {
    instruction(libc::BPF_LD | libc::BPF_ABS | size, offset)
}

const fn equals(value: u32, then: u8, otherwise: u8) -> Instruction {
    Instruction { jt: then, jf: otherwise, ..instruction(libc::BPF_JMP | libc::BPF_JEQ, value) }
}
