//! Packet sockets and raw IP sockets, with classic BPF filters.

use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};
use std::time::Duration;

use rustix::net::sockopt::{Timeout, set_socket_timeout};
use rustix::net::{self, AddressFamily, Protocol, RecvFlags, SendFlags, SocketFlags, SocketType};

use super::{check, set_option};

/// One instruction of a classic BPF socket filter.
pub type Instruction = libc::sock_filter;

const RECEIVE_BUFFER: libc::c_int = 8 << 20;

/// Sends whole Ethernet frames on one interface, and receives those that reach its kernel stack.
#[derive(Debug)]
pub struct PacketSocket {
    fd: OwnedFd,
    ifindex: u32,
}

impl PacketSocket {
    /// Receives what `filter` accepts; an empty filter accepts everything.
    pub fn open(ifindex: u32, filter: &[Instruction]) -> io::Result<Self> {
        // Without a protocol the socket hears nothing until it is bound, after the filter is set.
        let fd = raw_socket(AddressFamily::PACKET, None)?;
        if !filter.is_empty() {
            attach_filter(&fd, filter)?;
        }
        set_option(&fd, libc::SOL_PACKET, libc::PACKET_IGNORE_OUTGOING, &1)?;
        set_option(&fd, libc::SOL_SOCKET, libc::SO_RCVBUFFORCE, &RECEIVE_BUFFER)
            .or_else(|_| set_option(&fd, libc::SOL_SOCKET, libc::SO_RCVBUF, &RECEIVE_BUFFER))?;
        let address = libc::sockaddr_ll {
            sll_family: libc::AF_PACKET as u16,
            sll_protocol: (libc::ETH_P_ALL as u16).to_be(),
            sll_ifindex: ifindex as i32,
            sll_hatype: 0,
            sll_pkttype: 0,
            sll_halen: 0,
            sll_addr: [0; 8],
        };
        let len = size_of_val(&address) as libc::socklen_t;
        // SAFETY: `address` is valid for `len` bytes.
        check(unsafe { libc::bind(fd.as_raw_fd(), (&raw const address).cast(), len) })?;
        Ok(Self { fd, ifindex })
    }

    pub fn set_filter(&self, filter: &[Instruction]) -> io::Result<()> {
        attach_filter(&self.fd, filter)
    }

    /// Opens the NIC's filter to every group, until this socket is closed.
    pub fn receive_all_multicast(&self) -> io::Result<()> {
        let request = libc::packet_mreq {
            mr_ifindex: self.ifindex as i32,
            mr_type: libc::PACKET_MR_ALLMULTI as u16,
            mr_alen: 0,
            mr_address: [0; 8],
        };
        set_option(&self.fd, libc::SOL_PACKET, libc::PACKET_ADD_MEMBERSHIP, &request)
    }

    /// Sends one frame, and fails rather than wait for room.
    pub fn send(&self, frame: &[u8]) -> io::Result<()> {
        Ok(net::send(&self.fd, frame, SendFlags::DONTWAIT).map(drop)?)
    }

    /// Fails with `WouldBlock` if no frame is waiting.
    pub fn try_receive(&self, buffer: &mut [u8]) -> io::Result<usize> {
        Ok(net::recv(&self.fd, buffer, RecvFlags::DONTWAIT)?.0)
    }

    /// Fails with `WouldBlock` if no frame comes in time.
    pub fn receive(&self, buffer: &mut [u8], timeout: Duration) -> io::Result<usize> {
        let timeout = timeout.max(Duration::from_micros(1));
        set_socket_timeout(&self.fd, Timeout::Recv, Some(timeout))?;
        Ok(net::recv(&self.fd, buffer, RecvFlags::empty())?.0)
    }
}

impl AsFd for PacketSocket {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.fd.as_fd()
    }
}

/// While the returned socket is open, Linux does not answer `protocol` with Protocol Unreachable.
pub fn claim_ip_protocol(protocol: u8) -> io::Result<OwnedFd> {
    let protocol = std::num::NonZero::new(protocol.into()).map(Protocol::from_raw);
    let fd = raw_socket(AddressFamily::INET, protocol)?;
    let accept_nothing = Instruction { code: libc::BPF_RET as u16, jt: 0, jf: 0, k: 0 };
    attach_filter(&fd, &[accept_nothing])?;
    Ok(fd)
}

fn raw_socket(family: AddressFamily, protocol: Option<Protocol>) -> io::Result<OwnedFd> {
    Ok(net::socket_with(family, SocketType::RAW, SocketFlags::CLOEXEC, protocol)?)
}

fn attach_filter(fd: &OwnedFd, filter: &[Instruction]) -> io::Result<()> {
    let program = libc::sock_fprog { len: filter.len() as u16, filter: filter.as_ptr().cast_mut() };
    set_option(fd, libc::SOL_SOCKET, libc::SO_ATTACH_FILTER, &program)
}
