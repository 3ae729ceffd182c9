//! Questions about one interface.

use std::{fs, io};

use dataplane::RpFilter;
use ipnet::Ipv4Net;
use netlink_sys::protocols::{NETLINK_GENERIC, NETLINK_ROUTE};
use shim_atm::Mac;

use crate::netlink::{Bytes, Request, none_if};

pub(crate) const IFINFOMSG_LEN: usize = 16;
const IFADDRMSG_LEN: usize = 8;

/// A network interface, as Linux describes it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Interface {
    pub index: u32,
    /// Its main name, even if it was looked up by an alternative one.
    pub name: String,
    /// None if it is not Ethernet.
    pub mac: Option<Mac>,
    pub mtu: u32,
    /// Up, and with a carrier.
    pub running: bool,
    /// It is a member of a bridge, bond or VRF.
    pub enslaved: bool,
    /// The type that `ip link add` made it with; empty for hardware.
    pub kind: String,
    /// The interface that it is stacked on.
    parent: Option<u32>,
}

/// An interface's settings under `net.ipv4.conf`, combined with `all` as Linux combines them.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Sysctls {
    pub forwarding: bool,
    pub rp_filter: RpFilter,
    pub send_redirects: bool,
}

impl Interface {
    pub fn named(name: &str) -> io::Result<Option<Self>> {
        none_if(&[libc::ENODEV], links().with_text(libc::IFLA_IFNAME, name).get(Self::parse))
    }

    fn all() -> io::Result<Vec<Self>> {
        links().dump(Self::parse)
    }

    pub fn has_vlans(&self) -> io::Result<bool> {
        Ok(Self::all()?
            .iter()
            .any(|other| other.kind == "vlan" && other.parent == Some(self.index)))
    }

    /// What cannot be read counts as whatever leaves most to Linux.
    pub fn sysctls(&self) -> Sysctls {
        let read = |interface: &str, key: &str| {
            let text = fs::read_to_string(format!("/proc/sys/net/ipv4/conf/{interface}/{key}"));
            text.ok()?.trim().parse::<i32>().ok()
        };
        let highest =
            |key| read(&self.name, key).zip(read("all", key)).map(|(own, all)| own.max(all));
        Sysctls {
            forwarding: read(&self.name, "forwarding").is_some_and(|value| value != 0),
            rp_filter: match highest("rp_filter") {
                Some(0) => RpFilter::Off,
                Some(1) | None => RpFilter::Strict,
                Some(_) => RpFilter::Loose,
            },
            send_redirects: highest("send_redirects") != Some(0),
        }
    }

    /// Whether the driver would now send a frame that XDP redirects to it. For veth that depends on
    /// the other end. Kernels before 6.3 cannot say, which counts as no.
    pub fn takes_xdp_redirects(&self) -> bool {
        const NDO_XMIT: u32 = 1 << 2;
        const NDO_XMIT_SG: u32 = 1 << 6;
        /// Above this, a driver may hold a frame in several buffers.
        const SINGLE_BUFFER_MTU: u32 = 3000;
        let needed = if self.mtu > SINGLE_BUFFER_MTU { NDO_XMIT | NDO_XMIT_SG } else { NDO_XMIT };
        self.xdp_features().is_some_and(|features| features & needed == needed)
    }

    fn xdp_features(&self) -> Option<u32> {
        const GET_FAMILY: [u8; 4] = [libc::CTRL_CMD_GETFAMILY as u8, 1, 0, 0];
        const GET_DEVICE: [u8; 4] = [1, 1, 0, 0];
        const IFINDEX: u16 = 1;
        const XDP_FEATURES: u16 = 3;
        let family = Request::new(NETLINK_GENERIC, libc::GENL_ID_CTRL as u16, &GET_FAMILY)
            .with_text(libc::CTRL_ATTR_FAMILY_NAME as u16, "netdev")
            .get(|reply| reply.after(4).attribute(libc::CTRL_ATTR_FAMILY_ID as u16)?.u16_at(0));
        Request::new(NETLINK_GENERIC, family.ok()??, &GET_DEVICE)
            .with_value(IFINDEX, &self.index.to_ne_bytes())
            .get(|reply| reply.after(4).u32_attribute(XDP_FEATURES))
            .ok()?
    }

    fn parse(message: Bytes) -> Option<Self> {
        const RUNNING: u32 = (libc::IFF_UP | libc::IFF_LOWER_UP) as u32;
        let attributes = message.after(IFINFOMSG_LEN);
        let ethernet = message.u16_at(2)? == libc::ARPHRD_ETHER;
        let kind = attributes
            .attribute(libc::IFLA_LINKINFO)
            .and_then(|info| info.attribute(libc::IFLA_INFO_KIND));
        Some(Self {
            index: message.u32_at(4)?,
            name: attributes.attribute(libc::IFLA_IFNAME)?.text(),
            mac: attributes
                .attribute(libc::IFLA_ADDRESS)
                .filter(|_| ethernet)
                .and_then(|mac| mac.array_at(0))
                .map(Mac),
            mtu: attributes.u32_attribute(libc::IFLA_MTU)?,
            running: message.u32_at(8)? & RUNNING == RUNNING,
            enslaved: attributes.attribute(libc::IFLA_MASTER).is_some(),
            kind: kind.map(Bytes::text).unwrap_or_default(),
            parent: attributes.u32_attribute(libc::IFLA_LINK),
        })
    }
}

/// Every IPv4 address of this host with its interface, primary addresses first.
pub fn addresses() -> io::Result<Vec<(u32, Ipv4Net)>> {
    let mut header = [0; IFADDRMSG_LEN];
    header[0] = libc::AF_INET as u8;
    Request::new(NETLINK_ROUTE, libc::RTM_GETADDR, &header).dump(|message| {
        let address = message.after(IFADDRMSG_LEN).attribute(libc::IFA_LOCAL)?.array_at::<4>(0)?;
        Some((message.u32_at(4)?, Ipv4Net::new(address.into(), *message.0.get(1)?).ok()?))
    })
}

fn links() -> Request {
    Request::new(NETLINK_ROUTE, libc::RTM_GETLINK, &[0; IFINFOMSG_LEN])
}
