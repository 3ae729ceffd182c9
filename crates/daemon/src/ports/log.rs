//! What the operator is told about a port, with the remedy where something is amiss.

use control::PortSettings;
use dataplane::xdp::{Attachment, NativeObstacle};
use diagnostics::printable;
use linux::interface::Interface;
use tracing::{info, warn};

/// Says which modes the kernel granted, and what would make them better.
pub(crate) fn modes(port: &Attachment) {
    let (name, copy) =
        (printable(&port.name), if port.zero_copy { "zero-copy" } else { "copy mode" });
    info!("{name}: {} XDP, AF_XDP in {copy}, {} queue(s)", port.mode, port.queues);
    if let Some(obstacle) = port.native_obstacle() {
        let remedy = match obstacle {
            NativeObstacle::VirtualFunction => {
                "turn its GRO off, or Linux routes the TCP that the VF has merged".into()
            }
            NativeObstacle::NoRedirect => "only another NIC would be faster".into(),
            NativeObstacle::NoHeadroom => {
                format!("run `ethtool --set-priv-flags {name} legacy-rx off`")
            }
            NativeObstacle::SplitHeaders if port.driver == "mlx5_core" => {
                format!("run `ethtool --set-priv-flags {name} rx_striding_rq off`")
            }
            NativeObstacle::SplitHeaders => format!("run `ethtool -G {name} tcp-data-split off`"),
            NativeObstacle::LargerPeerMtu => "give both ends of the veth the same MTU".into(),
        };
        warn!(
            "{name}: using generic XDP, which is slow, because native XDP would {obstacle}; {remedy}"
        );
    } else if let Some(error) = &port.native_error {
        let remedy = match (port.driver.as_str(), error.raw_os_error()) {
            ("veth", Some(libc::ENOSPC)) => "give it as many RX queues as its peer has TX queues",
            ("ena", _) => "halve its channels with `ethtool -L`, and keep the MTU at or below 3498",
            ("idpf", _) => "leave some of its TX queues unused, with `ethtool -L`",
            ("igb", _) => "keep the MTU at or below 3046",
            ("igc", _) => "keep the MTU at or below 1500",
            ("ixgbe", _) => "turn off LRO, SR-IOV and DCB, and keep the MTU at or below 3050",
            ("mlx5_core", _) => "turn off `lro` and `rx-gro-hw`, or lower the MTU",
            ("virtio_net", _) => "turn off guest offloads in the hypervisor, or lower the MTU",
            (_, Some(libc::EOPNOTSUPP)) => "the driver has none",
            _ => "a lower MTU or fewer queues may help; see `dmesg`",
        };
        warn!("{name}: generic XDP is slow, but native XDP was refused ({error}): {remedy}");
    }
    if port.lacks_a_queue_for_some_cpu() {
        warn!(
            "{name}: XDP cannot send by it unless every CPU has a queue, so its frames take a slower way; add queues with `ethtool -L {name}`"
        );
    }
    if port.hides_vlan_tags() {
        let remedy = match port.driver.as_str() {
            "veth" => "; if the link carries any, run `ethtool -K PEER txvlan off` on its peer",
            _ => "",
        };
        warn!("{name}: XDP cannot see VLAN tags here, so tagged frames pass for untagged{remedy}");
    }
}

pub(super) fn one_queue_for_labels(port: &Attachment) {
    info!(
        "{}: labelled frames will all arrive on one of its {} queues; `framing = \"ipv4\"` at both ends of the link would use them all",
        printable(&port.name),
        port.queues
    );
}

pub(super) fn larger_peer_mtu(interface: &Interface, peer: &Interface) {
    warn!(
        "{}: its MTU is {} and its peer's is {}, so longer frames are lost with no ICMP error, and TCP may stall; give both ends of the veth the same MTU",
        printable(&interface.name),
        interface.mtu,
        peer.mtu
    );
}

pub(super) fn changes(old: Option<&PortSettings>, new: &PortSettings, is_only_port: bool) {
    let name = printable(&new.config.name);
    if old.is_none_or(|old| old.up) != new.up {
        info!("{name}: link is {}", if new.up { "up" } else { "down" });
    }
    if old.is_none_or(|old| old.forwarding) && !new.forwarding {
        match is_only_port {
            true => info!("{name}: IP forwarding is off, so this node pops labels for its host"),
            false => warn!(
                "{name}: IP forwarding is off, so nothing is forwarded; on a router, run `sysctl net.ipv4.ip_forward=1`"
            ),
        }
    }
    if old.is_none_or(|old| !old.addresses.is_empty()) && new.addresses.is_empty() {
        warn!(
            "{name}: without an IPv4 address it cannot speak IFMP; add one to it or to lo with `ip address add`"
        );
    }
}
