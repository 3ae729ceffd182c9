//! Questions about interfaces. Most of them wait for the kernel's RTNL lock.

use std::{fs, io};

use dataplane::{MultipathHash, RpFilter};
use ipnet::Ipv4Net;
use netlink_sys::protocols::NETLINK_ROUTE;
use shim_atm::Mac;

use crate::netlink::{Bytes, Request, none_if};

pub(crate) const IFINFOMSG_LEN: usize = 16;
const IFADDRMSG_LEN: usize = 8;
/// The index of `lo`, in every namespace.
pub(crate) const LOOPBACK: u32 = 1;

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
    pub has_xdp_program: bool,
    /// The index of the interface that it is stacked on, or of a veth's other end.
    parent: Option<u32>,
    /// The id of the network namespace that `parent` is in, if that is not ours.
    parent_namespace: Option<u32>,
}

/// An interface's settings under `net.ipv4.conf`, combined with `all` as Linux combines them.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Sysctls {
    pub forwarding: bool,
    pub rp_filter: RpFilter,
    pub send_redirects: bool,
}

/// One of this host's IPv4 addresses.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Address {
    pub ifindex: u32,
    pub net: Ipv4Net,
    /// One of `RT_SCOPE_*`; the lower, the wider.
    scope: u8,
}

impl Interface {
    pub fn with_index(index: u32) -> io::Result<Option<Self>> {
        none_if(&[libc::ENODEV], link(index).get(Self::parse))
    }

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

    /// The other end of a veth. `None` for any other interface, and if the other end is in a
    /// namespace over which we lack `CAP_NET_ADMIN`.
    #[doc(hidden)]
    pub fn veth_peer(&self) -> Option<Self> {
        let mut request = link(self.parent.filter(|_| self.kind == "veth")?);
        if let Some(id) = self.parent_namespace {
            request = request.with_value(libc::IFLA_TARGET_NETNSID, &id.to_ne_bytes());
        }
        request.get(Self::parse).ok()?
    }

    /// A setting that cannot be read gets the value that leaves the most traffic to Linux.
    pub fn sysctls(&self) -> Sysctls {
        let read = |interface: &str, key: &str| sysctl(&format!("conf/{interface}/{key}"));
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

    /// Picks the interface's addresses from the host's. The widest scope comes first, since that
    /// is the best source address for our protocols.
    pub fn own_addresses(&self, all: &[Address]) -> Vec<Ipv4Net> {
        let mut own: Vec<_> = all.iter().filter(|address| address.ifindex == self.index).collect();
        own.sort_by_key(|address| address.scope);
        own.into_iter().map(|address| address.net).collect()
    }

    fn parse(message: Bytes) -> Option<Self> {
        const RUNNING: u32 = (libc::IFF_UP | libc::IFF_LOWER_UP) as u32;
        const IFLA_XDP_ATTACHED: u16 = 2;
        let attributes = message.after(IFINFOMSG_LEN);
        let xdp = attributes.attribute(libc::IFLA_XDP);
        let xdp_mode = xdp.and_then(|xdp| xdp.attribute(IFLA_XDP_ATTACHED)?.array_at(0));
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
            has_xdp_program: xdp_mode.is_some_and(|[mode]| mode != 0),
            parent: attributes.u32_attribute(libc::IFLA_LINK),
            parent_namespace: attributes.u32_attribute(libc::IFLA_LINK_NETNSID),
        })
    }
}

/// Every IPv4 address of this host, each interface's primary addresses first.
pub fn addresses() -> io::Result<Vec<Address>> {
    let mut header = [0; IFADDRMSG_LEN];
    header[0] = libc::AF_INET as u8;
    Request::new(NETLINK_ROUTE, libc::RTM_GETADDR, &header).dump(|message| {
        let [_family, prefix_len, _flags, scope] = message.array_at(0)?;
        let address = message.after(IFADDRMSG_LEN).attribute(libc::IFA_LOCAL)?.array_at::<4>(0)?;
        let net = Ipv4Net::new(address.into(), prefix_len).ok()?;
        Some(Address { ifindex: message.u32_at(4)?, net, scope })
    })
}

/// The source addresses that an unnumbered port can use:
/// the addresses that belong to the router and not to a
/// link. Those are the global ones on `lo`, and then any /32, as on a dummy interface.
pub fn loopback_addresses(all: &[Address]) -> Vec<Ipv4Net> {
    let is_routers = |address: &&Address| {
        address.scope == libc::RT_SCOPE_UNIVERSE
            && !address.net.addr().is_loopback()
            && (address.ifindex == LOOPBACK || address.net.prefix_len() == 32)
    };
    let mut found: Vec<_> = all.iter().filter(is_routers).collect();
    found.sort_by_key(|address| address.ifindex);
    found.into_iter().map(|address| address.net.addr().into()).collect()
}

/// The nearest that we have to `fib_multipath_hash_policy`. No message announces a change to it.
pub fn multipath_hash() -> MultipathHash {
    /// The outer source and destination port in `fib_multipath_hash_fields`.
    const PORT_FIELDS: i32 = 0x30;
    /// The outer protocol. Linux is asked once for a host pair, so its answer cannot depend on that.
    const PROTOCOL_FIELD: i32 = 0x04;
    let hashes = |fields| sysctl("fib_multipath_hash_fields").is_some_and(|all| all & fields != 0);
    match sysctl("fib_multipath_hash_policy") {
        Some(1) => MultipathHash::Ports,
        Some(3) if hashes(PORT_FIELDS) => MultipathHash::Ports,
        Some(3) if hashes(PROTOCOL_FIELD) => MultipathHash::Addresses,
        _ => MultipathHash::Linux,
    }
}

/// The name of an interface. Unlike the other questions here, it does not wait for the RTNL lock.
pub fn name_of(index: u32) -> Option<String> {
    let any_socket = std::os::unix::net::UnixDatagram::unbound().ok()?;
    rustix::net::netdevice::index_to_name(any_socket, index).ok()
}

fn sysctl(key: &str) -> Option<i32> {
    fs::read_to_string(format!("/proc/sys/net/ipv4/{key}")).ok()?.trim().parse().ok()
}

fn link(index: u32) -> Request {
    let mut header = [0; IFINFOMSG_LEN];
    header[4..8].copy_from_slice(&index.to_ne_bytes());
    Request::new(NETLINK_ROUTE, libc::RTM_GETLINK, &header)
}

fn links() -> Request {
    Request::new(NETLINK_ROUTE, libc::RTM_GETLINK, &[0; IFINFOMSG_LEN])
}
