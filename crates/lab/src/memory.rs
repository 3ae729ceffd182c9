//! Whether a lab will fit in memory. One that does not would have Linux kill some process.

use std::fs;
use std::path::Path;

use anyhow::{Result, ensure};

use crate::Topology;

const KIB: u64 = 1 << 10;
const MIB: u64 = 1 << 20;
/// A node on veths has fewer spare buffers if its `max-flows` is no more than this.
const SMALL_NODE_FLOWS: u64 = 16_384;

/// Where one version of cgroups keeps a group's limit, its use, and the part of that use which is
/// cache that the kernel would give up.
struct Controller {
    mount: &'static str,
    limit: &'static str,
    usage: &'static str,
    cache: &'static str,
}

const VERSION_1: Controller = Controller {
    mount: "sys/fs/cgroup/memory",
    limit: "memory.limit_in_bytes",
    usage: "memory.usage_in_bytes",
    cache: "total_",
};
const VERSION_2: Controller =
    Controller { mount: "sys/fs/cgroup", limit: "memory.max", usage: "memory.current", cache: "" };

/// The kernel's memory for the namespaces and their interfaces.
pub(crate) fn for_network(topology: &Topology) -> u64 {
    let bridges = topology.links.iter().filter(|link| link.bridged).count();
    (topology.members.len() + bridges) as u64 * MIB + topology.links.len() as u64 * 256 * KIB
}

/// What a node takes before it has labelled flows, in its own process and in the kernel. The figures
/// were measured, and rounded up.
pub(crate) fn for_node(max_flows: usize, workers: usize, ports: usize, offload: bool) -> u64 {
    let (max_flows, workers, ports) = (max_flows as u64, workers as u64, ports as u64);
    let spare_rings = if max_flows <= SMALL_NODE_FLOWS { 2 } else { 8 };
    let umem = 4 * MIB * (spare_rings + 2 * ports).min(16);
    // For each socket, the kernel keeps a record of every chunk of the UMEM.
    let packet_buffers = umem + umem / 20 * (ports + 2);
    let detector = 16 * max_flows;
    let flow_slots = (64 * max_flows).min(16 * MIB);
    let in_xdp = if offload { 14 * MIB + 24 * max_flows + flow_slots } else { 0 };
    8 * MIB + workers * (packet_buffers + detector) + in_xdp
}

pub(crate) fn check_room(needed: u64) -> Result<()> {
    let Some((free, bound)) = room(Path::new("/")) else { return Ok(()) };
    ensure!(
        needed <= free,
        "the lab needs about {} MiB of memory, and {bound} leaves {} MiB; use fewer nodes, or a \
         smaller `max-flows`",
        needed.div_ceil(MIB),
        free / MIB
    );
    Ok(())
}

/// The bytes that this process and its children can still have, and what sets that bound.
fn room(root: &Path) -> Option<(u64, &'static str)> {
    let read = |path: &Path| fs::read_to_string(path).unwrap_or_default();
    let machine = value_of(&read(&root.join("proc/meminfo")), "MemAvailable:");
    let mut bounds = Vec::from_iter(machine.map(|kib| (kib * KIB, "the machine")));
    for line in read(&root.join("proc/self/cgroup")).lines() {
        let (controller, group) = match line.splitn(3, ':').collect::<Vec<_>>()[..] {
            [_, "", group] => (VERSION_2, group),
            [_, names, group] if names.split(',').any(|name| name == "memory") => {
                (VERSION_1, group)
            }
            _ => continue,
        };
        // Each group above this one has a limit too. A container sees its own group as the top.
        for group in Path::new(group.trim_start_matches('/')).ancestors() {
            let file = |name| read(&root.join(controller.mount).join(group).join(name));
            let number = |name| file(name).trim().parse::<u64>().ok();
            let Some(limit) = number(controller.limit) else { continue };
            let statistics = file("memory.stat");
            let cache = |list| value_of(&statistics, &format!("{}{list}_file", controller.cache));
            let cache: u64 = ["active", "inactive"].into_iter().filter_map(cache).sum();
            let used = number(controller.usage).unwrap_or(0).saturating_sub(cache);
            bounds.push((limit.saturating_sub(used), "the limit of this cgroup"));
        }
    }
    bounds.into_iter().min()
}

/// The number after `name`, in a file with a name and a number on each line.
fn value_of(text: &str, name: &str) -> Option<u64> {
    text.lines().find_map(|line| {
        let mut words = line.split_whitespace();
        (words.next()? == name).then(|| words.next()?.parse().ok())?
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn room_with(files: &[(&str, &str)]) -> Option<(u64, &'static str)> {
        let root = tempfile::tempdir().unwrap();
        for (path, text) in
            [("proc/meminfo", "MemFree: 1 kB\nMemAvailable: 9 kB")].iter().chain(files)
        {
            let path = root.path().join(path);
            fs::create_dir_all(path.parent().unwrap()).unwrap();
            fs::write(path, text).unwrap();
        }
        room(root.path())
    }

    #[test]
    fn without_a_limit_the_machine_decides() {
        let files = [("proc/self/cgroup", "0::/a"), ("sys/fs/cgroup/a/memory.max", "max\n")];
        assert_eq!(room_with(&files), Some((9216, "the machine")));
    }

    #[test]
    fn the_tightest_group_above_decides_and_its_cache_is_free() {
        let files = [
            ("proc/self/cgroup", "0::/a/b"),
            ("sys/fs/cgroup/a/b/memory.max", "8000\n"),
            ("sys/fs/cgroup/a/memory.max", "5000\n"),
            ("sys/fs/cgroup/a/memory.current", "3000\n"),
            ("sys/fs/cgroup/a/memory.stat", "anon 1\ninactive_file 400\nactive_file 100\n"),
        ];
        assert_eq!(room_with(&files), Some((2500, "the limit of this cgroup")));
    }

    #[test]
    fn a_container_finds_its_limit_in_the_first_version_of_cgroups() {
        let files = [
            ("proc/self/cgroup", "5:cpu:/\n4:memory:/docker/f00\n0::/"),
            ("sys/fs/cgroup/memory/memory.limit_in_bytes", "5000\n"),
            ("sys/fs/cgroup/memory/memory.usage_in_bytes", "3000\n"),
            ("sys/fs/cgroup/memory/memory.stat", "inactive_file 1\ntotal_inactive_file 400\n"),
        ];
        assert_eq!(room_with(&files), Some((2400, "the limit of this cgroup")));
    }
}
