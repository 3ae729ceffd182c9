//! Reads and updates entries of Linux's connection tracking, and hears when they change.
//!
//! The constants are those of `linux/netfilter/nfnetlink_conntrack.h`, `nf_conntrack_common.h` and
//! `nf_conntrack_tcp.h`.

use std::io::{self, ErrorKind};
use std::net::{Ipv4Addr, SocketAddrV4};
use std::os::fd::{AsFd, BorrowedFd};
use std::time::Duration;

use netlink_sys::Socket;
use netlink_sys::protocols::NETLINK_NETFILTER;
use rustix::net::sockopt::{set_socket_recv_buffer_size, set_socket_recv_buffer_size_force};
use shim_atm::FlowId;

use crate::netlink::{BUFFER_LEN, Bytes, Request, attribute, none_if, subscribe};

const IPCTNL_MSG_CT_NEW: u16 = 1 << 8;
const IPCTNL_MSG_CT_GET: u16 = 1 << 8 | 1;
const IPCTNL_MSG_CT_DELETE: u16 = 1 << 8 | 2;
const NFGENMSG: [u8; 4] = [libc::AF_INET as u8, 0, 0, 0];
const NESTED: u16 = libc::NLA_F_NESTED as u16;
/// Where `struct nlmsghdr` names the socket whose request caused an event.
const NLMSG_PID: usize = 12;

const CTA_TUPLE_ORIG: u16 = 1;
const CTA_STATUS: u16 = 3;
const CTA_PROTOINFO: u16 = 4;
const CTA_HELP: u16 = 5;
const CTA_TIMEOUT: u16 = 7;
const CTA_MARK: u16 = 8;
const CTA_ID: u16 = 12;
const CTA_LABELS: u16 = 22;
const CTA_TUPLE_IP: u16 = 1;
const CTA_TUPLE_PROTO: u16 = 2;
const CTA_IP_V4_SRC: u16 = 1;
const CTA_IP_V4_DST: u16 = 2;
const CTA_PROTO_NUM: u16 = 1;
const CTA_PROTO_SRC_PORT: u16 = 2;
const CTA_PROTO_DST_PORT: u16 = 3;
const CTA_PROTOINFO_TCP: u16 = 1;
const CTA_PROTOINFO_TCP_STATE: u16 = 1;
const CTA_PROTOINFO_TCP_FLAGS_ORIGINAL: u16 = 4;
const CTA_PROTOINFO_TCP_FLAGS_REPLY: u16 = 5;

const IPS_SEEN_REPLY: u32 = 1 << 1;
const IPS_ASSURED: u32 = 1 << 2;
const IPS_SRC_NAT: u32 = 1 << 4;
const IPS_DST_NAT: u32 = 1 << 5;
const IPS_SEQ_ADJUST: u32 = 1 << 6;
const IPS_OFFLOAD: u32 = 1 << 14;
const TCP_CONNTRACK_ESTABLISHED: u8 = 3;
const IP_CT_TCP_FLAG_BE_LIBERAL: u8 = 0x08;
const IP_CT_TCP_FLAG_DATA_UNACKNOWLEDGED: u8 = 0x10;
const IP_CT_TCP_FLAG_MAXACK_SET: u8 = 0x20;

const EVENT_BUFFER: usize = 8 << 20;
const TCP_TIMEOUT: &str = "/proc/sys/net/netfilter/nf_conntrack_tcp_timeout_established";

/// One direction of a TCP or UDP connection. Either direction finds the connection's entry.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Tuple {
    pub protocol: u8,
    pub source: SocketAddrV4,
    pub destination: SocketAddrV4,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Entry {
    pub state: State,
    /// The time left until it expires, rounded down to seconds.
    pub timeout: Duration,
    /// TCP sequence numbers are not checked.
    pub is_liberal: bool,
}

/// The part of an entry on which a verdict can depend.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct State {
    pub id: u32,
    pub mark: u32,
    pub labels: [u8; 16],
    pub has_seen_reply: bool,
    pub is_assured: bool,
    /// TCP, in any state but ESTABLISHED.
    pub is_opening_or_closing: bool,
    /// Linux rewrites its addresses, ports or sequence numbers.
    pub is_translated: bool,
    pub has_helper: bool,
    pub is_in_flowtable: bool,
}

/// A change to an entry.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Event {
    Updated(Tuple),
    Destroyed(Tuple),
    /// The update was our own. It shows that this entry sends events, which not every entry does.
    Echo(Tuple),
    /// Events came faster than they were read, and some are lost.
    Overrun,
}

/// The connection tracking of the network namespace in which it was opened.
#[derive(Debug)]
pub struct Conntrack {
    requests: Socket,
    /// The netlink address of `requests`.
    own_port: u32,
    events: Socket,
    buffer: Vec<u8>,
}

impl Conntrack {
    /// `None` if the kernel has no connection tracking. It fails if the kernel has it, and cannot be
    /// asked about it.
    pub fn open() -> io::Result<Option<Self>> {
        let opened = Self::connect();
        if opened.is_err() && tcp_timeout().is_none() { Ok(None) } else { opened.map(Some) }
    }

    fn connect() -> io::Result<Self> {
        let mut requests = Socket::new(NETLINK_NETFILTER)?;
        let own_port = requests.bind_auto()?.port_number();
        let groups = [libc::NFNLGRP_CONNTRACK_UPDATE, libc::NFNLGRP_CONNTRACK_DESTROY];
        let events = subscribe(NETLINK_NETFILTER, &groups.map(i32::cast_unsigned))?;
        set_socket_recv_buffer_size_force(&events, EVENT_BUFFER)
            .or_else(|_| set_socket_recv_buffer_size(&events, EVENT_BUFFER))?;
        let conntrack = Self { requests, own_port, events, buffer: Vec::with_capacity(BUFFER_LEN) };
        // A first request shows whether the kernel has ctnetlink.
        let nowhere = SocketAddrV4::new(Ipv4Addr::UNSPECIFIED, 0);
        conntrack.get(&Tuple {
            protocol: shim_atm::ipv4::UDP,
            source: nowhere,
            destination: nowhere,
        })?;
        Ok(conntrack)
    }

    /// Looks in the default zone.
    pub fn get(&self, tuple: &Tuple) -> io::Result<Option<Entry>> {
        let entry = tuple.request(IPCTNL_MSG_CT_GET).get_on(&self.requests, Entry::parse);
        none_if(
            &[libc::ENOENT],
            entry.and_then(|entry| entry.map(Some).ok_or(ErrorKind::InvalidData.into())),
        )
    }

    /// Prepares an entry for packets that Linux will not see, and sets its timeout if one is given.
    ///
    /// Linux cannot follow the sequence numbers of a TCP connection that it sees only in part. So it
    /// is told not to check them against the window, nor a reset against the last acknowledgement
    /// that it saw. Its own flowtables do the same. It is also told that no data awaits an
    /// acknowledgement, since it would otherwise give the entry a short timeout from then on.
    pub fn keep(&self, tuple: &Tuple, timeout: Option<Duration>) -> io::Result<()> {
        let mut request = tuple.request(IPCTNL_MSG_CT_NEW);
        if tuple.protocol == shim_atm::ipv4::TCP {
            let mask = IP_CT_TCP_FLAG_BE_LIBERAL
                | IP_CT_TCP_FLAG_DATA_UNACKNOWLEDGED
                | IP_CT_TCP_FLAG_MAXACK_SET;
            let flags = [CTA_PROTOINFO_TCP_FLAGS_ORIGINAL, CTA_PROTOINFO_TCP_FLAGS_REPLY]
                .map(|direction| attribute(direction, &[IP_CT_TCP_FLAG_BE_LIBERAL, mask]));
            let tcp = attribute(CTA_PROTOINFO_TCP | NESTED, &flags.concat());
            request = request.with_value(CTA_PROTOINFO | NESTED, &tcp);
        }
        if let Some(timeout) = timeout {
            let seconds = u32::try_from(timeout.as_secs()).unwrap_or(u32::MAX);
            request = request.with_value(CTA_TIMEOUT, &seconds.to_be_bytes());
        }
        request.execute_on(&self.requests)
    }

    /// Adds the events in up to `limit` messages to `events`. Returns whether there may be more.
    pub fn read_events(&mut self, limit: usize, events: &mut Vec<Event>) -> bool {
        for _ in 0..limit {
            self.buffer.clear();
            match self.events.recv(&mut self.buffer, 0) {
                Ok(_) => events.extend(Event::parse(Bytes(&self.buffer), self.own_port)),
                Err(error) if error.kind() == ErrorKind::WouldBlock => return false,
                Err(_) => events.push(Event::Overrun),
            }
        }
        true
    }
}

/// Readable when there are events.
impl AsFd for Conntrack {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.events.as_fd()
    }
}

/// How long Linux keeps an idle, established TCP connection; `None` without connection tracking.
pub fn tcp_timeout() -> Option<Duration> {
    std::fs::read_to_string(TCP_TIMEOUT).ok()?.trim().parse().ok().map(Duration::from_secs)
}

impl Tuple {
    /// The addresses, protocol and ports of a Type 1 flow.
    pub fn of(flow: &FlowId) -> Self {
        Self {
            protocol: flow.protocol(),
            source: SocketAddrV4::new(flow.source(), flow.source_port()),
            destination: SocketAddrV4::new(flow.destination(), flow.destination_port()),
        }
    }

    /// The same value for both directions of a connection.
    pub fn undirected(self) -> Self {
        self.min(Self { source: self.destination, destination: self.source, ..self })
    }

    fn request(&self, message: u16) -> Request {
        let addresses = [
            attribute(CTA_IP_V4_SRC, &self.source.ip().octets()),
            attribute(CTA_IP_V4_DST, &self.destination.ip().octets()),
        ];
        let ports = [
            attribute(CTA_PROTO_NUM, &[self.protocol]),
            attribute(CTA_PROTO_SRC_PORT, &self.source.port().to_be_bytes()),
            attribute(CTA_PROTO_DST_PORT, &self.destination.port().to_be_bytes()),
        ];
        let tuple = [
            attribute(CTA_TUPLE_IP | NESTED, &addresses.concat()),
            attribute(CTA_TUPLE_PROTO | NESTED, &ports.concat()),
        ];
        Request::new(NETLINK_NETFILTER, message, &NFGENMSG)
            .with_value(CTA_TUPLE_ORIG | NESTED, &tuple.concat())
    }

    /// `None` for IPv6, and for a protocol without ports.
    fn parse(tuple: Bytes) -> Option<Self> {
        let (addresses, ports) =
            (tuple.attribute(CTA_TUPLE_IP)?, tuple.attribute(CTA_TUPLE_PROTO)?);
        let end = |address, port| {
            let port = u16::from_be_bytes(ports.attribute(port)?.array_at(0)?);
            Some(SocketAddrV4::new(addresses.big_endian_attribute(address)?.into(), port))
        };
        let [protocol] = ports.attribute(CTA_PROTO_NUM)?.array_at(0)?;
        Some(Self {
            protocol,
            source: end(CTA_IP_V4_SRC, CTA_PROTO_SRC_PORT)?,
            destination: end(CTA_IP_V4_DST, CTA_PROTO_DST_PORT)?,
        })
    }
}

impl Entry {
    fn parse(message: Bytes) -> Option<Self> {
        let entry = message.after(NFGENMSG.len());
        let number = |kind| entry.big_endian_attribute(kind).unwrap_or(0);
        let status = entry.big_endian_attribute(CTA_STATUS)?;
        let tcp = entry.attribute(CTA_PROTOINFO).and_then(|info| info.attribute(CTA_PROTOINFO_TCP));
        let tcp_byte = |kind| tcp?.attribute(kind)?.0.first().copied();
        let labels = entry.attribute(CTA_LABELS).and_then(|labels| labels.array_at(0));
        let state = State {
            id: number(CTA_ID),
            mark: number(CTA_MARK),
            labels: labels.unwrap_or_default(),
            has_seen_reply: status & IPS_SEEN_REPLY != 0,
            is_assured: status & IPS_ASSURED != 0,
            is_opening_or_closing: tcp_byte(CTA_PROTOINFO_TCP_STATE)
                .is_some_and(|state| state != TCP_CONNTRACK_ESTABLISHED),
            is_translated: status & (IPS_SRC_NAT | IPS_DST_NAT | IPS_SEQ_ADJUST) != 0,
            has_helper: entry.attribute(CTA_HELP).is_some(),
            is_in_flowtable: status & IPS_OFFLOAD != 0,
        };
        Some(Self {
            state,
            timeout: Duration::from_secs(number(CTA_TIMEOUT).into()),
            is_liberal: tcp_byte(CTA_PROTOINFO_TCP_FLAGS_ORIGINAL)
                .is_some_and(|flags| flags & IP_CT_TCP_FLAG_BE_LIBERAL != 0),
        })
    }
}

impl Event {
    fn parse(mut datagram: Bytes, own_port: u32) -> Option<Self> {
        let cause = datagram.u32_at(NLMSG_PID)?;
        let (kind, _, body) = datagram.take_message()?;
        let tuple = Tuple::parse(body.after(NFGENMSG.len()).attribute(CTA_TUPLE_ORIG)?)?;
        Some(match kind {
            IPCTNL_MSG_CT_DELETE => Self::Destroyed(tuple),
            _ if cause == own_port => Self::Echo(tuple),
            _ => Self::Updated(tuple),
        })
    }
}
