//! A driver's queues and offloads, by the ethtool ioctl.

use std::io;
use std::os::fd::{AsRawFd, OwnedFd};

use rustix::net::{self, AddressFamily, SocketFlags, SocketType};

use super::{check, interface_request};

const GET_DRIVER_INFO: u32 = 0x03;
const GET_RING_SIZES: u32 = 0x10;
const GET_FLAGS: u32 = 0x25;
const SET_FLAGS: u32 = 0x26;
const SET_GRO: u32 = 0x2C;
const GET_CHANNELS: u32 = 0x3C;
const FLAG_RX_VLAN: u32 = 1 << 8;

/// Requests to the drivers of the network namespace in which it was opened.
#[derive(Debug)]
pub struct Ethtool(OwnedFd);

/// What an attached port relies on. `ethtool` can change all of it without a netlink message.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct DriverSettings {
    pub(crate) rx_queues: u32,
    pub(crate) tx_queues: u32,
    /// The buffers in each of the device's own receive rings; zero if it does not say.
    pub(crate) rx_ring: u32,
    pub(crate) strips_vlan_tags: bool,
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
        let reply = self.get(interface, GET_DRIVER_INFO)?;
        let name = reply[1..9].iter().flat_map(|word| word.to_ne_bytes());
        Ok(name.take_while(|&byte| byte != 0).map(char::from).collect())
    }

    /// The number of receive queues in use.
    pub fn queues(&self, interface: &str) -> io::Result<u32> {
        Ok(self.rx_and_tx_queues(interface)?.0)
    }

    /// Reads the interface's settings as they are now.
    pub fn settings(&self, interface: &str) -> io::Result<DriverSettings> {
        let (rx_queues, tx_queues) = self.rx_and_tx_queues(interface)?;
        let [_, _, _, _, _, rx_ring, ..] = self.get(interface, GET_RING_SIZES).unwrap_or([0; _]);
        let strips_vlan_tags = self.strips_vlan_tags(interface)?;
        Ok(DriverSettings { rx_queues, tx_queues, rx_ring, strips_vlan_tags })
    }

    fn rx_and_tx_queues(&self, interface: &str) -> io::Result<(u32, u32)> {
        match self.get(interface, GET_CHANNELS) {
            Ok([_, _, _, _, _, rx, tx, _, combined, ..]) => {
                Ok(((rx + combined).max(1), (tx + combined).max(1)))
            }
            Err(error) if error.raw_os_error() == Some(libc::EOPNOTSUPP) => Ok((1, 1)),
            Err(error) => Err(error),
        }
    }

    /// Whether the device takes VLAN tags out of the frames it receives.
    pub fn strips_vlan_tags(&self, interface: &str) -> io::Result<bool> {
        Ok(self.get(interface, GET_FLAGS)?[1] & FLAG_RX_VLAN != 0)
    }

    /// `ethtool -K INTERFACE rxvlan on|off`. A driver may ignore it without an error.
    pub(crate) fn set_vlan_stripping(&self, interface: &str, on: bool) -> io::Result<()> {
        let others = self.get(interface, GET_FLAGS)?[1] & !FLAG_RX_VLAN;
        self.request(interface, SET_FLAGS, others | if on { FLAG_RX_VLAN } else { 0 }).map(drop)
    }

    /// `ethtool -K INTERFACE gro on`.
    pub fn enable_gro(&self, interface: &str) -> io::Result<()> {
        self.request(interface, SET_GRO, 1).map(drop)
    }

    fn get(&self, interface: &str, command: u32) -> io::Result<[u32; 64]> {
        self.request(interface, command, 0)
    }

    fn request(&self, interface: &str, command: u32, value: u32) -> io::Result<[u32; 64]> {
        let mut reply = [0; 64];
        (reply[0], reply[1]) = (command, value);
        let mut request = interface_request(interface)?;
        request.ifr_ifru.ifru_data = reply.as_mut_ptr().cast();
        // SAFETY: `reply` is longer than the answer to any command above (196 bytes at most).
        check(unsafe { libc::ioctl(self.0.as_raw_fd(), libc::SIOCETHTOOL, &raw mut request) })?;
        Ok(reply)
    }
}
