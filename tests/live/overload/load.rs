//! Traffic that no socket would send: exact frames, exact bursts, and floods.

use std::net::{Ipv4Addr, UdpSocket};
use std::thread;

use anyhow::ensure;
use lab::{Member, MemberPort, check_interrupt};
use rustix::net::sockopt::set_socket_recv_buffer_size_force;
use shim_atm::{ethernet, ipv4};

use crate::support::*;

/// The UDP port of a [`Sink`].
pub(crate) const DISCARD: u16 = 9;
/// Addresses that no lab this small has.
const UNUSED: Ipv4Addr = Ipv4Addr::new(198, 19, 128, 0);
/// A flood that has not had its effect after this many frames never will.
const LONGEST_FLOOD: u64 = 200_000_000;

/// Makes frames as a host would, and sends them to its router.
pub(crate) struct Source {
    pub(crate) wire: Wire,
    pub(crate) near: MemberPort,
    pub(crate) far: MemberPort,
}

/// Takes what a [`Source`] sends, so that no ICMP error comes back.
pub(crate) struct Sink(UdpSocket);

impl Source {
    pub(crate) fn new(lab: &TestLab, host: &str, router: &str) -> Result<Self> {
        let (near, far) = (lab[host].port_to(router).clone(), lab[router].port_to(host).clone());
        Ok(Self { wire: lab.wire(host, router)?, near, far })
    }

    /// A UDP datagram of `len` bytes. Each `flow` has a source address and port of its own.
    pub(crate) fn udp(&self, to: Ipv4Addr, flow: u32, ttl: u8, len: u16) -> Vec<u8> {
        let source = match flow >> 15 {
            0 => self.near.address,
            other => Ipv4Addr::from_bits(UNUSED.to_bits() + other),
        };
        let port = 0x8000 | flow as u16;
        let udp_len = len - ipv4::HEADER_LEN as u16;
        let mut udp = [port, DISCARD, udp_len].map(u16::to_be_bytes).concat();
        udp.resize(udp_len.into(), 0);
        self.frame(ethernet::IPV4, &[&ipv4::header(source, to, ipv4::UDP, ttl, len)[..], &udp])
    }

    /// The smallest frame, of one flow.
    pub(crate) fn small(&self, to: &Member) -> Vec<u8> {
        self.udp(to.address(), 0, 64, 46)
    }

    pub(crate) fn frame(&self, ether_type: u16, parts: &[&[u8]]) -> Vec<u8> {
        frames::between(&self.near, &self.far, &[&ether_type.to_be_bytes(), &parts.concat()])
    }

    /// Sends `frame` as fast as one thread can, for as long as `action` runs.
    pub(crate) fn flood<T: Send>(
        &self,
        frame: &[u8],
        action: impl FnOnce() -> Result<T> + Send,
    ) -> Result<T> {
        thread::scope(|scope| {
            let (action, mut sent) = (scope.spawn(action), 0);
            while !action.is_finished() {
                // A link that is full refuses some.
                (0..256).for_each(|_| drop(self.wire.offer(frame)));
                sent += 256;
                ensure!(sent < LONGEST_FLOOD, "the flood ran out");
                check_interrupt()?;
            }
            eprintln!("flooded with {sent} frames");
            action.join().unwrap_or_else(|cause| std::panic::resume_unwind(cause))
        })
    }

    /// Sends the frames back to back, and then nothing until all have arrived.
    pub(crate) fn deliver(&self, frames: &[Vec<u8>], sink: &Sink) -> Result<()> {
        frames.iter().try_for_each(|frame| self.wire.send(frame))?;
        sink.expect(frames.len())
    }
}

impl Sink {
    /// Also pings it from `host1`, so that every router on the way knows its next hop.
    pub(crate) fn open(lab: &TestLab, at: &Member) -> Result<Self> {
        let socket = at.namespace().enter(|| UdpSocket::bind((at.address(), DISCARD)))?;
        set_socket_recv_buffer_size_force(&socket, 8 << 20)?;
        socket.set_read_timeout(Some(std::time::Duration::from_secs(30)))?;
        lab["host1"].namespace().run(&format!("ping -c 1 -W 30 {}", at.address()))?;
        lab.catch_up()?;
        Ok(Self(socket))
    }

    pub(crate) fn has_news(&self) -> Result<bool> {
        Ok(rustix::io::ioctl_fionread(&self.0)? > 0)
    }

    /// Takes the next datagrams, and tells the flow that each seems to belong to.
    pub(crate) fn source_ports(&self, count: usize) -> Result<Vec<u16>> {
        (0..count).map(|_| Ok(self.0.recv_from(&mut [0])?.1.port())).collect()
    }

    pub(crate) fn expect(&self, count: usize) -> Result<()> {
        for arrived in 0..count {
            ensure!(self.0.recv(&mut [0]).is_ok(), "only {arrived} of {count} datagrams arrived");
        }
        Ok(())
    }
}
