//! The packet socket on which a port's IFMP, FANP and GAL messages reach the control thread.
//!
//! They never enter the workers' rings, so overload there cannot cost an adjacency.

use std::io;

use dataplane::sys::{Instruction, PacketSocket};
use shim_atm::{ethernet, ipv4};

const ETHER_TYPE: u32 = 12;
const PROTOCOL: u32 = 14 + 9;
/// On 0/15, behind the label and LLC/SNAP.
const ATM_PROTOCOL: u32 = PROTOCOL + 12;
const VLAN_TAG_PRESENT: u32 = (libc::SKF_AD_OFF + libc::SKF_AD_VLAN_TAG_PRESENT).cast_unsigned();

/// Jumps count the instructions to pass over.
const FILTER: [Instruction; 13] = [
    load(libc::BPF_W, VLAN_TAG_PRESENT),
    equals(0, 0, 10),
    load(libc::BPF_H, ETHER_TYPE),
    equals(ethernet::MPLS as u32, 7, 0),
    equals(ethernet::IPV4 as u32, 3, 0),
    equals(ethernet::LABELLED as u32, 0, 6),
    load(libc::BPF_B, ATM_PROTOCOL),
    instruction(libc::BPF_JMP | libc::BPF_JA, 1),
    load(libc::BPF_B, PROTOCOL),
    equals(ipv4::IFMP as u32, 1, 0),
    equals(ipv4::FANP as u32, 0, 1),
    instruction(libc::BPF_RET, u32::MAX),
    instruction(libc::BPF_RET, 0),
];

pub(super) fn open(ifindex: u32) -> io::Result<PacketSocket> {
    PacketSocket::open(ifindex, &FILTER)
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
