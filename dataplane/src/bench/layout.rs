//! The types of the benchmark's maps, generated from `layout.h`.

#![allow(unsafe_code)]

pub(super) use generated::*;

use crate::ebpf::map::Atomic;

#[allow(dead_code, non_camel_case_types, unreachable_pub, reason = "generated")]
mod generated {
    use std::sync::atomic::AtomicU64 as shared_u64;

    include!(concat!(env!("OUT_DIR"), "/rig_layout.rs"));
}

// SAFETY: `layout.h` declares all its fields as `shared_u64`, which is an atomic integer here.
unsafe impl Atomic for reflector_state {}
// SAFETY: as above.
unsafe impl Atomic for frame_template {}
// SAFETY: as above.
unsafe impl Atomic for sink_count {}
