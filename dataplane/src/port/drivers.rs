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

/// Whether the offload program must pad a frame to Ethernet's minimum before it redirects the frame
/// to this driver. bnxt, for one, pads in software on its ordinary send path, and not for XDP.
/// Workers need no padding: copy mode takes the ordinary path, and bnxt has no zero-copy.
pub(crate) fn needs_padding(driver: &str) -> bool {
    // Padding never does harm, so it is spared only where the driver is known to do without it.
    let has_no_minimum = matches!(driver, "veth" | "tun" | "virtio_net");
    let pads_in_hardware =
        matches!(driver, "igb" | "igc" | "ixgbe" | "i40e" | "ice" | "idpf" | "mlx5_core");
    !(has_no_minimum || pads_in_hardware)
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

    #[test]
    fn short_frames_are_padded_for_bnxt_and_for_any_driver_that_is_not_known() {
        let drivers = ["bnxt_en", "qede", "veth", "ice"];
        assert_eq!(drivers.map(needs_padding), [true, true, false, false]);
    }
}
