//! Watches what decides Linux's forwarding, and changes without any netlink message: the sysctls
//! behind the multipath hash, and the path MTUs that Linux has learnt.
//!
//! A thread reads them each second. It also hears each ICMP "fragmentation needed" that is
//! addressed to this host, since that is how Linux learns a path MTU, and then reads them at once.

use std::collections::BTreeSet;
use std::net::Ipv4Addr;
use std::sync::{Arc, Mutex, Weak};
use std::time::{Duration, Instant};
use std::{fs, io, thread};

use netlink_sys::protocols::NETLINK_ROUTE;
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use socket2::{Domain, Protocol, SockFilter, Socket, Type};

use super::Wake;
use super::route::{self, RTMSG_LEN};
use crate::netlink::{Bytes, Request};

const INTERVAL: Timespec = Timespec { tv_sec: 1, tv_nsec: 0 };
/// A raw socket gets an ICMP message just before Linux acts on it. This wait lets Linux finish.
const ICMP_SETTLING: Duration = Duration::from_millis(5);
/// ICMP messages that are read between two readings of the state.
const ICMP_LIMIT: usize = 64;
/// Listing the path MTUs walks all routes. The thread then rests this many times as long as that took.
const REST_FACTOR: u32 = 9;
/// Anyone can send ICMP, and must not keep this thread, and with it the RTNL lock, busy.
const MIN_REST: Duration = Duration::from_millis(50);
const MAX_REST: Duration = Duration::from_secs(5);
const MULTIPATH_SYSCTLS: [&str; 4] = [
    "fib_multipath_hash_policy",
    "fib_multipath_hash_fields",
    "fib_multipath_hash_seed",
    "fib_multipath_use_neigh",
];

/// The control thread's handle on the thread that watches. The thread ends when this is dropped.
pub(super) struct Watcher(Arc<Mutex<Option<State>>>);

#[derive(Clone, Default, PartialEq, Eq)]
pub(super) struct State {
    /// The text of each of [`MULTIPATH_SYSCTLS`]. All that matters is whether one changes.
    pub(super) multipath_sysctls: [String; MULTIPATH_SYSCTLS.len()],
    /// The destinations whose learnt path MTU Linux applies to the datagrams that it forwards.
    /// There are none unless `ip_forward_use_pmtu` is on.
    pub(super) path_mtus: BTreeSet<Ipv4Addr>,
}

impl Watcher {
    pub(super) fn start(wake: Wake) -> io::Result<Self> {
        let news = Arc::default();
        let mailbox = Arc::downgrade(&news);
        // Without the socket, a path MTU is still found by the next reading.
        let icmp = fragmentation_needed_socket().ok();
        thread::Builder::new()
            .name("sysctl watch".into())
            .spawn(move || watch(&mailbox, icmp.as_ref(), &wake))?;
        Ok(Self(news))
    }

    /// The state, at first and then each time that it has changed.
    pub(super) fn poll(&self) -> Option<State> {
        // If the thread holds the lock, it is about to wake us.
        self.0.try_lock().ok()?.take()
    }
}

fn watch(mailbox: &Weak<Mutex<Option<State>>>, icmp: Option<&Socket>, wake: &Wake) {
    let mut last: Option<State> = None;
    while let Some(mailbox) = mailbox.upgrade() {
        let started = Instant::now();
        // If the path MTUs cannot be listed, the earlier list stands until the next reading.
        let earlier = || last.as_ref().map(|last| last.path_mtus.clone()).unwrap_or_default();
        let path_mtus = path_mtus().unwrap_or_else(|_| earlier());
        let rest = (started.elapsed() * REST_FACTOR).clamp(MIN_REST, MAX_REST);
        let state = Some(State { multipath_sysctls: MULTIPATH_SYSCTLS.map(sysctl), path_mtus });
        if state != last {
            last.clone_from(&state);
            if let Ok(mut news) = mailbox.lock() {
                *news = state;
            }
            wake();
        }
        thread::sleep(rest);
        let mut sockets: Vec<_> =
            icmp.map(|icmp| PollFd::new(icmp, PollFlags::IN)).into_iter().collect();
        if let (Ok(1..), Some(icmp)) = (poll(&mut sockets, Some(&INTERVAL)), icmp) {
            let quoted: BTreeSet<_> =
                (0..ICMP_LIMIT).map_while(|_| quoted_destination(icmp).ok()).flatten().collect();
            thread::sleep(ICMP_SETTLING);
            quoted.into_iter().for_each(make_path_mtu_visible);
        }
    }
}

fn path_mtus() -> io::Result<BTreeSet<Ipv4Addr>> {
    let mut destinations = BTreeSet::new();
    if sysctl("ip_forward_use_pmtu").trim().parse().is_ok_and(|value: u32| value != 0) {
        let mut header = [0; RTMSG_LEN];
        header[0] = libc::AF_INET as u8;
        header[8..].copy_from_slice(&libc::RTM_F_CLONED.to_ne_bytes());
        // Linux repeats a path MTU for each route that shares its next hop, so no list is kept.
        Request::new(NETLINK_ROUTE, libc::RTM_GETROUTE, &header).dump(|message| {
            destinations.extend(route::path_mtu_destination(message));
            None::<()>
        })?;
    }
    Ok(destinations)
}

/// Linux lists a path MTU only once a route lookup has used it. The datagrams that we forward
/// cause no such lookup, so this makes one.
fn make_path_mtu_visible(destination: Ipv4Addr) {
    let mut header = [0; RTMSG_LEN];
    header[..2].copy_from_slice(&[libc::AF_INET as u8, 32]);
    let request = Request::new(NETLINK_ROUTE, libc::RTM_GETROUTE, &header);
    // Without a route there is no path MTU either.
    let _ = request.with_value(libc::RTA_DST, &destination.octets()).get(|_| Some(()));
}

/// The destination of the datagram that the next ICMP message quotes.
fn quoted_destination(mut icmp: &Socket) -> io::Result<Option<Ipv4Addr>> {
    const ICMP_HEADER_LEN: usize = 8;
    const DESTINATION: usize = 16;
    let mut datagram = [0; 128];
    let len = io::Read::read(&mut icmp, &mut datagram)?;
    let quoted =
        Bytes(&datagram[..len]).after(4 * usize::from(datagram[0] & 0xF) + ICMP_HEADER_LEN);
    Ok(quoted.array_at::<4>(DESTINATION).map(Ipv4Addr::from))
}

fn fragmentation_needed_socket() -> io::Result<Socket> {
    use libc::{BPF_B, BPF_H, BPF_IND, BPF_JEQ, BPF_JMP, BPF_LD, BPF_LDX, BPF_MSH, BPF_RET};
    /// ICMP type 3 and code 4.
    const FRAGMENTATION_NEEDED: u32 = 0x0304;
    let socket = Socket::new(Domain::IPV4, Type::RAW.nonblocking(), Some(Protocol::ICMPV4))?;
    socket.attach_filter(&[
        // Load the IP header's length, and then the two bytes that follow the header.
        SockFilter::new((BPF_LDX | BPF_B | BPF_MSH) as u16, 0, 0, 0),
        SockFilter::new((BPF_LD | BPF_H | BPF_IND) as u16, 0, 0, 0),
        SockFilter::new((BPF_JMP | BPF_JEQ) as u16, 0, 1, FRAGMENTATION_NEEDED),
        SockFilter::new(BPF_RET as u16, 0, 0, u32::MAX),
        SockFilter::new(BPF_RET as u16, 0, 0, 0),
    ])?;
    Ok(socket)
}

/// Empty if this kernel has no such sysctl.
fn sysctl(name: &str) -> String {
    fs::read_to_string(format!("/proc/sys/net/ipv4/{name}")).unwrap_or_default()
}
