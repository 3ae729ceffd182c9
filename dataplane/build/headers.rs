//! The C headers that are generated from Rust, so that the two cannot disagree.

use shim_atm::encapsulation::{LLC_SNAP, bytes_saved};
use shim_atm::framing::in_ipv4;
use shim_atm::{FlowType, Framing, Label, ethernet, ipv4};

#[path = "../src/counter.rs"]
#[expect(dead_code, unreachable_pub, reason = "only the list of counters is needed here")]
mod counter;

/// `counters.h`: each counter's index, and their number.
pub(crate) fn counters() -> String {
    let names = counter::Counter::ALL.iter().map(|counter| counter.name().to_uppercase() + ", ");
    format!("#pragma once\nenum {{ {}COUNTERS }};\n", names.collect::<String>())
}

/// `wire.h`: the numbers that `framing.h` and `headers.h` are written in.
pub(crate) fn wire() -> String {
    let constants = [
        ("ETH_P_LABELLED", ethernet::LABELLED.into()),
        ("FRAMING_88B5", Framing::EtherType as u64),
        ("FRAMING_IPV4", Framing::Ipv4 as u64),
        ("LABEL_OFFSET_88B5", Framing::EtherType.label_offset() as u64),
        ("LABEL_OFFSET_IPV4", Framing::Ipv4.label_offset() as u64),
        ("FRAMING_IPV4_TTL", in_ipv4::TTL.into()),
        ("FRAMING_IPV4_PROTOCOL", in_ipv4::PROTOCOL.into()),
        ("FRAMING_IPV4_SOURCE_PREFIX", in_ipv4::SOURCE_PREFIX.into()),
        ("FRAMING_IPV4_DESTINATION_PREFIX", in_ipv4::DESTINATION_PREFIX.into()),
        ("FRAMING_IPV4_PROTOCOL_OFFSET", in_ipv4::PROTOCOL_OFFSET as u64),
        ("LABEL_LEN", Label::LEN as u64),
        ("LABEL_MASK", Label::MAX.bits().into()),
        ("DEFAULT_CHANNEL", Label::DEFAULT_CHANNEL.bits().into()),
        ("DEFAULT_PREFIX_LEN", Framing::EtherType.default_channel_len() as u64),
        ("LLC_SNAP_WORD", u64::from_le_bytes(LLC_SNAP)),
        ("TYPE0", FlowType::Type0 as u64),
        ("TYPE1", FlowType::Type1 as u64),
        ("TYPE2", FlowType::Type2 as u64),
        ("TYPE1_BYTES_SAVED", bytes_saved(FlowType::Type1) as u64),
        ("TYPE2_BYTES_SAVED", bytes_saved(FlowType::Type2) as u64),
        ("IPPROTO_IFMP", ipv4::IFMP.into()),
        ("IPPROTO_FANP", ipv4::FANP.into()),
    ];
    let define = |(name, value): (&str, u64)| format!("#define {name} {value}\n");
    "#pragma once\n".to_owned() + &constants.map(define).concat()
}
