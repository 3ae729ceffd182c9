//! The capabilities that a node needs, and giving up the rest.

use std::io;
use std::path::Path;

use anyhow::bail;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use rustix::thread::{
    CapabilitySet, CapabilitySets, capabilities, clear_ambient_capability_set,
    remove_capability_from_bounding_set, set_capabilities, set_no_new_privs,
};

/// A node keeps these after it has started, to attach ports that are added or come back.
const NEEDED: [(CapabilitySet, &str); 3] = [
    (CapabilitySet::NET_ADMIN, "CAP_NET_ADMIN"),
    (CapabilitySet::NET_RAW, "CAP_NET_RAW"),
    (CapabilitySet::BPF, "CAP_BPF"),
];

pub fn require() -> anyhow::Result<()> {
    let mut held = capabilities(None)?.effective;
    held.set(CapabilitySet::BPF, held.intersects(CapabilitySet::BPF | CapabilitySet::SYS_ADMIN));
    let missing: Vec<_> = NEEDED
        .iter()
        .filter(|(needed, _)| !held.contains(*needed))
        .map(|(_, name)| *name)
        .collect();
    if !missing.is_empty() {
        bail!(
            "not permitted to run a node without {}; run it as root (sudo), or grant that",
            missing.join(", ")
        );
    }
    Ok(())
}

/// Raises the soft limits on locked memory and open files to the hard limits. A failure is not
/// reported here: if a limit is too low, the step that runs into it says so.
pub fn raise_limits() {
    for resource in [Resource::Memlock, Resource::Nofile] {
        let maximum = getrlimit(resource).maximum;
        let _ = setrlimit(resource, Rlimit { current: maximum, maximum });
    }
}

/// Gives up every capability that a running node does not need. Each thread has its own
/// capabilities, so this must be called before any other thread starts.
///
/// `CAP_DAC_READ_SEARCH` is kept only if `reload` could not read the file `config` without it.
pub fn drop_the_rest(config: Option<&Path>) -> io::Result<()> {
    let held = capabilities(None)?.permitted;
    let mut kept = NEEDED.iter().map(|(needed, _)| *needed).collect::<CapabilitySet>();
    // Without CAP_PERFMON, the verifier adds Spectre barriers that slow each port's XDP program.
    kept |= held & CapabilitySet::PERFMON;
    if !held.contains(CapabilitySet::BPF) {
        kept |= CapabilitySet::SYS_ADMIN;
    }
    for unneeded in CapabilitySet::all().difference(kept).iter() {
        // This fails without CAP_SETPCAP. That is harmless, since `no_new_privs`, which is set below,
        // also keeps the process from gaining capabilities.
        let _ = remove_capability_from_bounding_set(unneeded);
    }
    let keep = |effective: CapabilitySet, permitted: CapabilitySet| {
        let (effective, permitted) = (effective & held, permitted & held);
        set_capabilities(
            None,
            CapabilitySets { effective, permitted, inheritable: CapabilitySet::empty() },
        )
    };
    keep(kept, held)?;
    if config.is_some_and(is_unreadable) {
        kept |= CapabilitySet::DAC_READ_SEARCH;
    }
    keep(kept, kept)?;
    clear_ambient_capability_set()?;
    Ok(set_no_new_privs(true)?)
}

fn is_unreadable(path: &Path) -> bool {
    use rustix::fs::{Access, AtFlags, CWD, accessat};
    accessat(CWD, path, Access::READ_OK, AtFlags::EACCESS) == Err(rustix::io::Errno::ACCESS)
}
