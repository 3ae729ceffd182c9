//! What a driver can do with XDP just now, from the generic netlink family `netdev` (Linux 6.3),
//! and whether it splits headers, from the family `ethtool`.

use std::io;
use std::os::fd::{AsFd, BorrowedFd};

use netlink_sys::Socket;
use netlink_sys::protocols::NETLINK_GENERIC;

use crate::netlink::{Bytes, Request, attribute};

const GENLMSG_LEN: usize = 4;
const IFINDEX: u16 = 1;
const XDP_FEATURES: u16 = 3;
/// The most messages that one call of [`XdpFeatureMonitor::read`] handles.
const MESSAGE_LIMIT: usize = 256;

/// The bits of `enum netdev_xdp_act`. A kernel that cannot say counts as having none.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct XdpFeatures(u32);

/// Hears of each change to any interface's features, and never waits.
pub struct XdpFeatureMonitor(Socket);

impl XdpFeatures {
    pub fn of(ifindex: u32) -> Self {
        const GET_DEVICE: [u8; GENLMSG_LEN] = [1, 1, 0, 0];
        let ask = |family| {
            let request = Request::new(NETLINK_GENERIC, family, &GET_DEVICE);
            request.with_value(IFINDEX, &ifindex.to_ne_bytes()).get(parse).ok()?
        };
        family("netdev", "mgmt").and_then(|(family, _)| ask(family)).unwrap_or_default().1
    }

    /// Whether the driver runs native XDP programs, but drops the frames that they redirect.
    #[doc(hidden)]
    pub fn lacks_redirect(self) -> bool {
        const BASIC: u32 = 1 << 0;
        const REDIRECT: u32 = 1 << 1;
        self.0 & (BASIC | REDIRECT) == BASIC
    }

    /// Whether the driver would send a frame that XDP redirects to it. For veth that depends on
    /// the other end.
    pub fn takes_redirects(self, mtu: u32) -> bool {
        const NDO_XMIT: u32 = 1 << 2;
        const NDO_XMIT_SG: u32 = 1 << 6;
        /// Above this, a driver may hold a frame in several buffers.
        const SINGLE_BUFFER_MTU: u32 = 3000;
        let needed = if mtu > SINGLE_BUFFER_MTU { NDO_XMIT | NDO_XMIT_SG } else { NDO_XMIT };
        self.0 & needed == needed
    }
}

impl XdpFeatureMonitor {
    /// None if the kernel has no such messages.
    pub fn open() -> io::Result<Option<Self>> {
        let Some((_, group)) = family("netdev", "mgmt") else { return Ok(None) };
        let mut socket = Socket::new(NETLINK_GENERIC)?;
        socket.bind_auto()?;
        socket.set_non_blocking(true)?;
        socket.add_membership(group)?;
        Ok(Some(Self(socket)))
    }

    /// Passes on each interface's index and new features. Returns whether there may be more.
    pub fn read(&self, mut handle: impl FnMut(u32, XdpFeatures)) -> bool {
        let mut buffer = [0; 512];
        (0..MESSAGE_LIMIT).all(|_| match self.0.recv(&mut &mut buffer[..], 0) {
            Ok(_) => {
                let change = Bytes(&buffer).take_message().and_then(|(_, _, body)| parse(body));
                change.into_iter().for_each(|(ifindex, features)| handle(ifindex, features));
                true
            }
            // The socket has overflowed. The next poll of the interfaces finds the lost changes.
            Err(error) => error.raw_os_error() == Some(libc::ENOBUFS),
        })
    }
}

impl AsFd for XdpFeatureMonitor {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}

/// Whether the driver puts a frame's headers and its payload in different buffers, which
/// `ethtool -g` shows as `TCP data split`. It waits for the RTNL lock.
#[doc(hidden)]
pub fn splits_tcp_data(ifindex: u32) -> bool {
    const GET_RINGS: [u8; GENLMSG_LEN] = [15, 1, 0, 0];
    const HEADER: u16 = 1 | libc::NLA_F_NESTED as u16;
    const TCP_DATA_SPLIT: u16 = 11;
    const ENABLED: u8 = 2;
    let ask = |(family, _)| {
        let device = attribute(IFINDEX, &ifindex.to_ne_bytes());
        let request = Request::new(NETLINK_GENERIC, family, &GET_RINGS).with_value(HEADER, &device);
        request.get(|reply| reply.after(GENLMSG_LEN).attribute(TCP_DATA_SPLIT)?.array_at(0)).ok()?
    };
    family("ethtool", "monitor").and_then(ask) == Some([ENABLED])
}

/// Looks up the ids of a generic netlink family and of one of its multicast groups.
fn family(name: &str, group_name: &str) -> Option<(u16, u32)> {
    const GET_FAMILY: [u8; GENLMSG_LEN] = [libc::CTRL_CMD_GETFAMILY as u8, 1, 0, 0];
    let request = Request::new(NETLINK_GENERIC, libc::GENL_ID_CTRL as u16, &GET_FAMILY);
    let numbers = request.with_text(libc::CTRL_ATTR_FAMILY_NAME as u16, name).get(|reply| {
        let family = reply.after(GENLMSG_LEN);
        let mut groups = family.attribute(libc::CTRL_ATTR_MCAST_GROUPS as u16)?.attributes();
        let (_, group) = groups.find(|(_, group)| {
            let name = group.attribute(libc::CTRL_ATTR_MCAST_GRP_NAME as u16);
            name.is_some_and(|name| name.until_nul() == group_name.as_bytes())
        })?;
        let id = family.attribute(libc::CTRL_ATTR_FAMILY_ID as u16)?.u16_at(0)?;
        Some((id, group.u32_attribute(libc::CTRL_ATTR_MCAST_GRP_ID as u16)?))
    });
    numbers.ok()?
}

fn parse(message: Bytes) -> Option<(u32, XdpFeatures)> {
    let attributes = message.after(GENLMSG_LEN);
    // The attribute has 64 bits, but all known features are in the low 32.
    let features = u64::from_ne_bytes(attributes.attribute(XDP_FEATURES)?.array_at(0)?);
    Some((attributes.u32_attribute(IFINDEX)?, XdpFeatures(features as u32)))
}
