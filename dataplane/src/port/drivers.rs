//! Where one driver departs from what it advertises. `docs/drivers.md` has the whole table.

use std::fs;

/// Why the driver must not get a zero-copy socket, though it would accept one.
pub(crate) fn zero_copy_defect(driver: &str) -> Option<&'static str> {
    // Binding and making the rings are one step in libxdp, so the fill ring is empty at that moment.
    (driver == "idpf").then_some("idpf would go on copying, unless it had buffers before the bind")
}

/// Whether it sends a redirected frame from whichever CPU runs the XDP program.
pub(crate) fn sends_from_every_cpu(driver: &str, queues: u32) -> bool {
    // mlx5 uses the channel with the CPU's number, and drops the frame if there is none.
    driver != "mlx5_core"
        || fs::read_to_string("/sys/devices/system/cpu/online")
            .is_ok_and(|list| last_cpu(&list).is_some_and(|last| last < queues))
}

fn last_cpu(list: &str) -> Option<u32> {
    list.trim().rsplit([',', '-']).next()?.parse().ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn mlx5_needs_a_channel_for_the_last_cpu() {
        assert_eq!(
            ["0\n", "0-63\n", "0-3,8\n", ""].map(last_cpu),
            [Some(0), Some(63), Some(8), None]
        );
        assert!(!sends_from_every_cpu("mlx5_core", 0) && sends_from_every_cpu("mlx5_core", 8192));
        assert!(sends_from_every_cpu("ice", 0));
    }
}
