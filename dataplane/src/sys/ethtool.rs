//! A driver's queues and offloads, by the ethtool ioctl.

use std::io;
use std::os::fd::{AsRawFd, OwnedFd};

use rustix::net::{self, AddressFamily, SocketFlags, SocketType};

use self::uapi::{Channels, DriverInfo, Request, RingParam, Strings, Value};
use super::{check, interface_request};

/// Requests to the drivers of the network namespace in which it was opened.
#[derive(Debug)]
pub struct Ethtool(OwnedFd);

/// The driver's settings that an attached port relies on. `ethtool` can change any of them without
/// a netlink message, so they have to be polled.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct DriverSettings {
    pub(crate) rx_queues: u32,
    pub(crate) tx_queues: u32,
    /// The buffers in each of the device's own receive rings; zero if it does not say.
    pub(crate) rx_ring: u32,
    pub(crate) strips_vlan_tags: bool,
    /// The private flag `legacy-rx` of Intel's drivers.
    pub(crate) legacy_rx: bool,
    /// The private flag `rx_striding_rq` of mlx5.
    pub(crate) striding_rq: bool,
}

impl Ethtool {
    pub fn open() -> io::Result<Self> {
        let flags = SocketFlags::CLOEXEC;
        Ok(Self(net::socket_with(AddressFamily::INET, SocketType::DGRAM, flags, None)?))
    }

    pub(crate) fn name_of(&self, ifindex: u32) -> io::Result<String> {
        Ok(net::netdevice::index_to_name(&self.0, ifindex)?)
    }

    pub fn driver(&self, interface: &str) -> io::Result<String> {
        Ok(text(&self.driver_info(interface)?.driver))
    }

    fn driver_info(&self, interface: &str) -> io::Result<DriverInfo> {
        self.ask(interface, DriverInfo { cmd: uapi::ETHTOOL_GDRVINFO, ..DriverInfo::default() })
    }

    /// The names of the driver's private flags that are on (`ethtool --show-priv-flags`).
    fn private_flags(&self, interface: &str) -> io::Result<Vec<String>> {
        let flags = self.get_value(interface, uapi::ETHTOOL_GPFLAGS)?;
        // The kernel writes all the names, however little room it is given.
        if flags == 0 || self.driver_info(interface)?.n_priv_flags as usize > uapi::MAX_STRINGS {
            return Ok(Vec::new());
        }
        let (cmd, string_set) = (uapi::ETHTOOL_GSTRINGS, uapi::ETH_SS_PRIV_FLAGS);
        let names = self.ask(interface, Strings { cmd, string_set, len: 0, data: [[0; _]; _] })?;
        let on = (0..u32::BITS).zip(&names.data).filter(|(bit, _)| flags >> bit & 1 != 0);
        Ok(on.map(|(_, name)| text(name)).collect())
    }

    /// The number of receive queues in use.
    pub fn queues(&self, interface: &str) -> io::Result<u32> {
        Ok(self.rx_and_tx_queues(interface)?.0)
    }

    /// Reads the interface's settings as they are now.
    pub fn settings(&self, interface: &str) -> io::Result<DriverSettings> {
        let (rx_queues, tx_queues) = self.rx_and_tx_queues(interface)?;
        let request = RingParam { cmd: uapi::ETHTOOL_GRINGPARAM, ..RingParam::default() };
        let rx_ring = self.ask(interface, request).map_or(0, |rings| rings.rx_pending);
        let strips_vlan_tags = self.strips_vlan_tags(interface)?;
        let flags = self.private_flags(interface).unwrap_or_default();
        let [legacy_rx, striding_rq] =
            ["legacy-rx", "rx_striding_rq"].map(|name| flags.iter().any(|flag| flag == name));
        Ok(DriverSettings {
            rx_queues,
            tx_queues,
            rx_ring,
            strips_vlan_tags,
            legacy_rx,
            striding_rq,
        })
    }

    fn rx_and_tx_queues(&self, interface: &str) -> io::Result<(u32, u32)> {
        let request = Channels { cmd: uapi::ETHTOOL_GCHANNELS, ..Channels::default() };
        match self.ask(interface, request) {
            Ok(Channels { rx_count, tx_count, combined_count, .. }) => {
                Ok(((rx_count + combined_count).max(1), (tx_count + combined_count).max(1)))
            }
            Err(error) if error.raw_os_error() == Some(libc::EOPNOTSUPP) => Ok((1, 1)),
            Err(error) => Err(error),
        }
    }

    /// Whether the device takes VLAN tags out of the frames it receives.
    pub fn strips_vlan_tags(&self, interface: &str) -> io::Result<bool> {
        Ok(self.get_value(interface, uapi::ETHTOOL_GFLAGS)? & uapi::ETH_FLAG_RXVLAN != 0)
    }

    /// `ethtool -K INTERFACE rxvlan on|off`. A driver may ignore it without an error.
    pub(crate) fn set_vlan_stripping(&self, interface: &str, on: bool) -> io::Result<()> {
        let others = self.get_value(interface, uapi::ETHTOOL_GFLAGS)? & !uapi::ETH_FLAG_RXVLAN;
        let flags = others | if on { uapi::ETH_FLAG_RXVLAN } else { 0 };
        self.set_value(interface, uapi::ETHTOOL_SFLAGS, flags)
    }

    /// `ethtool -K INTERFACE gro on`.
    pub fn enable_gro(&self, interface: &str) -> io::Result<()> {
        self.set_value(interface, uapi::ETHTOOL_SGRO, 1)
    }

    fn get_value(&self, interface: &str, cmd: u32) -> io::Result<u32> {
        Ok(self.ask(interface, Value { cmd, data: 0 })?.data)
    }

    fn set_value(&self, interface: &str, cmd: u32, data: u32) -> io::Result<()> {
        self.ask(interface, Value { cmd, data }).map(drop)
    }

    /// The kernel reads the request, and writes its answer over it.
    fn ask<T: Request>(&self, interface: &str, mut request: T) -> io::Result<T> {
        let mut ifreq = interface_request(interface)?;
        ifreq.ifr_ifru.ifru_data = (&raw mut request).cast();
        // SAFETY: each caller pairs a command with the structure that the kernel uses for it.
        check(unsafe { libc::ioctl(self.0.as_raw_fd(), libc::SIOCETHTOOL, &raw mut ifreq) })?;
        Ok(request)
    }
}

fn text(bytes: &uapi::Text) -> String {
    bytes.iter().take_while(|&&byte| byte != 0).copied().map(char::from).collect()
}

/// The parts of `linux/ethtool.h` that are used here. The `libc` crate has none of it.
mod uapi {
    pub(super) const ETHTOOL_GDRVINFO: u32 = 0x03;
    pub(super) const ETHTOOL_GRINGPARAM: u32 = 0x10;
    pub(super) const ETHTOOL_GSTRINGS: u32 = 0x1B;
    pub(super) const ETHTOOL_GFLAGS: u32 = 0x25;
    pub(super) const ETHTOOL_SFLAGS: u32 = 0x26;
    pub(super) const ETHTOOL_GPFLAGS: u32 = 0x27;
    pub(super) const ETHTOOL_SGRO: u32 = 0x2C;
    pub(super) const ETHTOOL_GCHANNELS: u32 = 0x3C;
    pub(super) const ETH_FLAG_RXVLAN: u32 = 1 << 8;
    pub(super) const ETH_SS_PRIV_FLAGS: u32 = 2;
    /// How many strings [`Strings`] has room for.
    pub(super) const MAX_STRINGS: usize = 64;

    /// A structure that begins with a command, and in which any bytes are valid.
    pub(super) trait Request {}

    impl Request for Value {}
    impl Request for DriverInfo {}
    impl Request for RingParam {}
    impl Request for Channels {}
    impl Request for Strings {}

    /// A string that ends at its first zero byte.
    pub(super) type Text = [u8; 32];

    /// `struct ethtool_value`
    #[repr(C)]
    pub(super) struct Value {
        pub(super) cmd: u32,
        pub(super) data: u32,
    }

    /// `struct ethtool_drvinfo`
    #[derive(Default)]
    #[repr(C)]
    pub(super) struct DriverInfo {
        pub(super) cmd: u32,
        pub(super) driver: Text,
        pub(super) version: Text,
        pub(super) fw_version: Text,
        pub(super) bus_info: Text,
        pub(super) erom_version: Text,
        pub(super) reserved2: [u8; 12],
        pub(super) n_priv_flags: u32,
        pub(super) n_stats: u32,
        pub(super) testinfo_len: u32,
        pub(super) eedump_len: u32,
        pub(super) regdump_len: u32,
    }

    /// `struct ethtool_ringparam`
    #[derive(Default)]
    #[repr(C)]
    pub(super) struct RingParam {
        pub(super) cmd: u32,
        pub(super) rx_max_pending: u32,
        pub(super) rx_mini_max_pending: u32,
        pub(super) rx_jumbo_max_pending: u32,
        pub(super) tx_max_pending: u32,
        pub(super) rx_pending: u32,
        pub(super) rx_mini_pending: u32,
        pub(super) rx_jumbo_pending: u32,
        pub(super) tx_pending: u32,
    }

    /// `struct ethtool_channels`
    #[derive(Default)]
    #[repr(C)]
    pub(super) struct Channels {
        pub(super) cmd: u32,
        pub(super) max_rx: u32,
        pub(super) max_tx: u32,
        pub(super) max_other: u32,
        pub(super) max_combined: u32,
        pub(super) rx_count: u32,
        pub(super) tx_count: u32,
        pub(super) other_count: u32,
        pub(super) combined_count: u32,
    }

    /// `struct ethtool_gstrings`
    #[repr(C)]
    pub(super) struct Strings {
        pub(super) cmd: u32,
        pub(super) string_set: u32,
        pub(super) len: u32,
        pub(super) data: [Text; MAX_STRINGS],
    }

    const _: () = assert!(size_of::<DriverInfo>() == 196);
}
