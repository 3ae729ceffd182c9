//! Tests that the programs depend neither on one version of clang, nor on `CAP_PERFMON`.

use std::process::Command;
use std::time::Instant;
use std::{env, thread};

use rustix::thread::{CapabilitySet, capabilities, set_capabilities};

use crate::PortId;
use crate::ebpf::object::Object;
use crate::in_driver::InDriver;
use crate::offload::Offload;
use crate::port::program::Program;

#[path = "../build/clang.rs"]
mod clang;

#[test]
fn the_default_clang_builds_programs_that_load() {
    builds_programs_that_load("clang");
}

/// `NEWEST_CLANG` names another.
#[test]
fn the_newest_clang_builds_programs_that_load() {
    builds_programs_that_load(&env::var("NEWEST_CLANG").unwrap_or("clang-22".into()));
}

fn builds_programs_that_load(clang: &str) {
    let includes = clang::include_flags(clang, env!("OUT_DIR"), env!("LIBBPF_INCLUDE"));
    let mut objects = Vec::new();
    for source in clang::programs().unwrap() {
        let mut command = clang::compile(clang, &includes, env::consts::ARCH, &source);
        let output = command.args(["-Werror", "-o", "-"]).output();
        let output = output.unwrap_or_else(|error| panic!("this test needs {clang}: {error}"));
        assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
        objects.push((source.display().to_string(), output.stdout));
    }
    // A thread has its own capabilities and network namespace.
    let load_all = move || {
        let veth = new_veth();
        for has_perfmon in [true, false] {
            if !has_perfmon {
                let mut sets = capabilities(None).unwrap();
                sets.effective -= CapabilitySet::PERFMON | CapabilitySet::SYS_ADMIN;
                set_capabilities(None, sets).unwrap();
            }
            for (source, elf) in &objects {
                if let Err(error) = load(source, elf, veth) {
                    panic!("{source}, with CAP_PERFMON {has_perfmon}: {error}");
                }
            }
        }
    };
    thread::spawn(load_all).join().unwrap();
}

fn load(source: &str, elf: &[u8], veth: u32) -> std::io::Result<()> {
    let veth = source.contains("_veth").then_some(veth);
    if source.starts_with("bpf/offload") {
        Program::load_from(elf, PortId(1), Offload::new(2, Instant::now())?.maps(), veth).map(drop)
    } else if source.starts_with("bpf/steer") {
        Program::load_from(elf, PortId(1), None, veth).map(drop)
    } else if source.starts_with("bpf/bench") {
        // The benchmark runs as root.
        Ok(())
    } else {
        Object::load(elf, &[]).map(drop)
    }
}

/// Moves this thread to a new network namespace, and returns the index of a veth there.
#[allow(unsafe_code)]
fn new_veth() -> u32 {
    const INDEX: u32 = 77;
    // SAFETY: it takes no pointer, and the descriptors stay shared.
    assert_eq!(unsafe { libc::unshare(libc::CLONE_NEWNET) }, 0, "this test needs root");
    let add = format!("link add near index {INDEX} type veth peer name far");
    assert!(Command::new("ip").args(add.split(' ')).status().unwrap().success());
    INDEX
}
