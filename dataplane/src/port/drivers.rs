//! Where one driver departs from what it advertises. `docs/drivers.md` has the whole table.

use std::fs;

/// Why the driver must not get a zero-copy socket, though it would accept one.
pub(crate) fn zero_copy_defect(driver: &str) -> Option<&'static str> {
    // libxdp makes a socket's rings and binds it in one step, so the fill ring is empty at the bind.
    (driver == "idpf").then_some("idpf would go on copying, unless it had buffers before the bind")
}

/// Whether the driver runs native XDP without `XDP_REDIRECT`. Since Linux 6.3 drivers advertise
/// that themselves, so this list is for older kernels.
pub(crate) fn lacks_xdp_redirect(driver: &str) -> bool {
    matches!(driver, "ixgbevf" | "nicvf" | "nfp" | "nfp_netvf")
}

/// Whether the driver sends a redirected frame from whichever CPU runs the XDP program.
pub(crate) fn sends_from_every_cpu(driver: &str, queues: u32) -> bool {
    // These use the queue with the CPU's number. If there is none, they drop the frame uncounted.
    !matches!(driver, "mlx5_core" | "i40e")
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
    fn mlx5_and_i40e_need_a_queue_for_the_last_cpu() {
        assert_eq!(
            ["0\n", "0-63\n", "0-3,8\n", ""].map(last_cpu),
            [Some(0), Some(63), Some(8), None]
        );
        for driver in ["mlx5_core", "i40e"] {
            assert!(!sends_from_every_cpu(driver, 0) && sends_from_every_cpu(driver, 8192));
        }
        assert!(sends_from_every_cpu("ice", 0));
    }
}
