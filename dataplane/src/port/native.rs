//! When a port must use generic XDP, although its driver would accept a native program.
//!
//! In each of these cases the kernel attaches the program without complaint, and traffic is then
//! lost in silence. Generic XDP is slower, but runs on an ordinary socket buffer, which has
//! headroom, has its headers in one piece and can always be redirected.

use super::drivers;
use crate::sys::DriverSettings;

/// Above this MTU, mlx5 no longer receives a frame into one page.
const MLX5_SINGLE_BUFFER_MTU: u32 = 3498;

/// What only netlink can tell about a port's link. The default is that nothing is known.
#[doc(hidden)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct LinkFacts {
    /// The driver advertises native XDP, but not `XDP_REDIRECT`.
    pub lacks_xdp_redirect: bool,
    /// It is a veth whose other end has a larger MTU, and belongs to a host rather than a node.
    pub peer_needs_tso: bool,
    /// `ethtool -g` shows `tcp-data-split` as on.
    pub splits_tcp_data: bool,
    /// For tests: a veth gets the build of the program that NICs get.
    pub poses_as_nic: bool,
}

/// Why native XDP would lose a port's traffic. The text completes "native XDP would ...".
#[doc(hidden)]
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum NativeObstacle {
    /// hv_netvsc passes a native program on to the VF beneath it, whose frames cannot be
    /// redirected to this interface's sockets. Generic XDP runs after they have come up.
    #[error("miss what arrives through a VF")]
    VirtualFunction,
    /// Both programs need `XDP_REDIRECT`, for a socket or for another port.
    #[error("drop all transit traffic, since the driver has no XDP_REDIRECT")]
    NoRedirect,
    /// Without headroom the kernel can neither move a frame's start nor redirect it to a port.
    /// Workers are not affected, because each frame is copied into a chunk that has headroom.
    #[error("drop all transit traffic, since `legacy-rx` leaves offload no headroom")]
    NoHeadroom,
    /// Both programs read headers in a frame's first buffer. With header split, idpf and ice put
    /// only the Ethernet header of a labelled frame there. With a striding RQ and a jumbo MTU,
    /// mlx5 leaves that buffer empty.
    #[error("not find a frame's headers in its first buffer")]
    SplitHeaders,
    /// A veth drops a frame beyond its MTU, unless it is a TSO frame. Linux answers that one with
    /// "fragmentation needed", which is how the sender learns the path's MTU. A native program
    /// turns the other end's TSO off.
    #[error("turn off TSO on its peer, whose larger MTU would then make TCP stall")]
    LargerPeerMtu,
}

impl NativeObstacle {
    pub(super) fn find(
        driver: &str,
        settings: &DriverSettings,
        link: &LinkFacts,
        mtu: u32,
        offload: bool,
    ) -> Option<Self> {
        let splits_headers = match driver {
            // Other drivers that can split headers stop doing so for a program, or refuse it.
            "idpf" | "ice" => link.splits_tcp_data,
            "mlx5_core" => settings.striding_rq && mtu > MLX5_SINGLE_BUFFER_MTU,
            _ => false,
        };
        [
            (driver == "hv_netvsc", Self::VirtualFunction),
            (link.lacks_xdp_redirect || drivers::lacks_xdp_redirect(driver), Self::NoRedirect),
            (offload && settings.legacy_rx, Self::NoHeadroom),
            (splits_headers, Self::SplitHeaders),
            (link.peer_needs_tso, Self::LargerPeerMtu),
        ]
        .into_iter()
        .find_map(|(applies, obstacle)| applies.then_some(obstacle))
    }
}

#[cfg(test)]
mod tests {
    use super::NativeObstacle::*;
    use super::*;

    /// The obstacle for the workers, and for offload.
    fn find(
        driver: &str,
        settings: DriverSettings,
        link: LinkFacts,
        mtu: u32,
    ) -> [Option<NativeObstacle>; 2] {
        [false, true].map(|offload| NativeObstacle::find(driver, &settings, &link, mtu, offload))
    }

    #[test]
    fn a_driver_without_redirect_is_known_by_its_features_or_on_old_kernels_by_its_name() {
        let (settings, unknown) = Default::default();
        let advertised = LinkFacts { lacks_xdp_redirect: true, ..unknown };
        assert_eq!(find("fbnic", settings, advertised, 1500), [Some(NoRedirect); 2]);
        assert_eq!(find("ixgbevf", settings, unknown, 1500), [Some(NoRedirect); 2]);
        assert_eq!(find("ixgbe", settings, unknown, 1500), [None; 2]);
    }

    #[test]
    fn headroom_matters_only_to_offload() {
        let (plain, link) = Default::default();
        let legacy = DriverSettings { legacy_rx: true, ..plain };
        assert_eq!(find("igb", legacy, link, 1500), [None, Some(NoHeadroom)]);
    }

    #[test]
    fn headers_are_split_only_while_the_drivers_setting_is_on() {
        let (plain, link) = Default::default();
        let striding = DriverSettings { striding_rq: true, ..plain };
        assert_eq!(find("mlx5_core", striding, link, 9000), [Some(SplitHeaders); 2]);
        assert_eq!(find("mlx5_core", striding, link, 3498), [None; 2]);
        assert_eq!(find("mlx5_core", plain, link, 9000), [None; 2]);

        let split = LinkFacts { splits_tcp_data: true, ..link };
        assert_eq!(find("idpf", plain, split, 1500), [Some(SplitHeaders); 2]);
        assert_eq!(find("idpf", plain, link, 1500), [None; 2]);
        assert_eq!(find("bnxt_en", plain, split, 1500), [None; 2]);
    }
}
