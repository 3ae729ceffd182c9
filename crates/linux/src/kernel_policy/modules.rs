//! Tells whether a kernel module is loaded. A netlink request to a subsystem that is not loaded
//! makes the kernel load it, and looking for policy should not change the host.

use std::fs;
use std::path::Path;

/// Whether `module` is certainly not in the running kernel, and so holds no policy.
pub(super) fn is_absent(module: &str) -> bool {
    let loaded = Path::new("/sys/module");
    if !loaded.exists() || loaded.join(module).exists() {
        return false;
    }
    // Code that is built in shows in /sys/module only if it has parameters.
    let built_in = fs::read_to_string("/proc/sys/kernel/osrelease").and_then(|release| {
        fs::read_to_string(format!("/lib/modules/{}/modules.builtin", release.trim()))
    });
    built_in.is_ok_and(|list| !list.contains(&format!("/{module}.ko")))
}
