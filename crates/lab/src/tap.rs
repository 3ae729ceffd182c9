//! The frames on a link, as they enter its bridge: before any fault, and whatever sent them.

use std::io::IoSliceMut;
use std::os::fd::{AsFd, AsRawFd};
use std::os::unix::net::UnixDatagram;
use std::time::Duration;

use anyhow::Result;
use api::{Filter, FlowRow, Request};
use dataplane::sys::PacketSocket;
use nix::errno::Errno;
use nix::sys::socket::{ControlMessageOwned, LinkAddr, MsgFlags, recvmsg, setsockopt, sockopt};
use nix::sys::time::TimeSpec;
use rustix::net::netdevice::name_to_index;
use rustix::net::sockopt::{Timeout, set_socket_timeout};
use shim_atm::{FlowId, FlowType, Label, Mac};

use crate::{Namespace, StandingLab, bridge, inventory, wait};

/// The index that binds a packet socket to every interface. One socket keeps the frames in order.
const ALL_INTERFACES: u32 = 0;
/// More than a frame that a host leaves to be segmented.
const SNAP_LEN: usize = 1 << 17;
const RECEIVE_TIMEOUT: Duration = Duration::from_millis(100);
/// After an adjacency returns, its labels rest for two seconds, and flows must earn them again.
const RELABEL_TIMEOUT: Duration = Duration::from_secs(4);

/// Hears a link from the moment that it is opened.
#[derive(Debug)]
pub struct Tap {
    socket: PacketSocket,
    bridge: Namespace,
    /// Each member, by the index of the bridge's port that faces it.
    senders: Vec<(usize, String)>,
    buffer: Vec<u8>,
    missed: u32,
}

/// One frame on a link.
#[derive(Clone, Copy, Debug)]
pub struct TappedFrame<'a> {
    /// The member that sent it.
    pub sender: &'a str,
    /// Since 1970.
    pub time: Duration,
    pub bytes: &'a [u8],
    /// Its length on the wire.
    pub len: usize,
}

/// A label in use on a link.
#[derive(Clone, Copy, Debug)]
pub struct Binding {
    pub upstream: Mac,
    pub downstream: Mac,
    pub label: Label,
    pub flow: FlowId,
}

impl StandingLab {
    /// Gives the link a bridge if it has none. If that costs flows their labels, the tap opens once
    /// they have had time to get new ones, and so shows the link as it was.
    pub fn tap(&mut self, link: usize) -> Result<Tap> {
        let _lock = self.lock()?;
        if self.plan.topology.links[link].bridged {
            return self.open_tap(link);
        }
        let before = self.condition(link)?;
        self.splice(link)?;
        let early = (before.labels == 0).then(|| self.open_tap(link));
        self.apply(link, self.plan.faults[link])?;
        early.unwrap_or_else(|| {
            self.wait_for_recovery(link, &before);
            // Flows that have ended get no label.
            let _ = wait::wait_within(RELABEL_TIMEOUT, "labels", || {
                Ok((self.condition(link)?.labels >= before.labels).then_some(()))
            });
            self.open_tap(link)
        })
    }

    /// The labels that the link's nodes have handed out.
    pub fn bindings(&self, link: usize) -> Result<Vec<Binding>> {
        let topology = &self.plan.topology;
        let mut bindings = Vec::new();
        for member in &topology.links[link].members {
            let port = topology.port_on(link, member);
            let nodes = port.peers.iter().filter(|peer| topology.is_node(peer));
            let upstreams: Vec<_> = nodes.map(|peer| topology.port_on(link, peer).mac).collect();
            let rows = self.ask::<FlowRow>(member, &Request::Flows(Filter::default()))?;
            for row in rows.iter().flatten().filter(|row| row.in_port.as_ref() == Some(&port.name))
            {
                let label = row.in_label.as_ref().and_then(|label| label.parse().ok());
                let Some((label, flow)) = label.zip(flow_id(row)) else { continue };
                let binding = |&upstream| Binding { upstream, downstream: port.mac, label, flow };
                bindings.extend(upstreams.iter().map(binding));
            }
        }
        Ok(bindings)
    }

    /// The `sfl-channel-type` of the first node on the link that has `sfl` there.
    pub fn sfl_channel_type(&self, link: usize) -> Option<u16> {
        self.plan.topology.links[link].members.iter().find_map(|member| {
            let file = inventory::directory(&self.name).join(member).with_extension("toml");
            let name = self.plan.topology.port_on(link, member).name;
            let ports = config::load(Some(&file), &[]).ok()?.ports;
            ports
                .iter()
                .find(|port| port.name == name && port.sfl)
                .map(|port| port.sfl_channel_type)
        })
    }

    fn open_tap(&self, link: usize) -> Result<Tap> {
        let bridge = self.namespace(&bridge::name(link))?.clone();
        let (socket, senders) = bridge.enter(|| {
            let any_socket = UnixDatagram::unbound()?;
            let mut senders = Vec::new();
            for (member, n) in self.plan.topology.links[link].members.iter().zip(1..) {
                senders.push((
                    name_to_index(&any_socket, &format!("port{n}"))? as usize,
                    member.clone(),
                ));
            }
            anyhow::Ok((PacketSocket::open(ALL_INTERFACES, &[])?, senders))
        })?;
        setsockopt(&socket, sockopt::ReceiveTimestampns, &true)?;
        setsockopt(&socket, sockopt::RxqOvfl, &1)?;
        set_socket_timeout(&socket, Timeout::Recv, Some(RECEIVE_TIMEOUT))?;
        Ok(Tap { socket, bridge, senders, buffer: vec![0; SNAP_LEN], missed: 0 })
    }
}

impl Tap {
    /// The next frame, or `None` if there is none for a moment.
    pub fn receive(&mut self) -> Result<Option<TappedFrame<'_>>> {
        let mut control = nix::cmsg_space!(TimeSpec, u32);
        let (socket, flags) = (self.socket.as_fd().as_raw_fd(), MsgFlags::MSG_TRUNC);
        let mut buffers = [IoSliceMut::new(&mut self.buffer)];
        let message = match recvmsg::<LinkAddr>(socket, &mut buffers, Some(&mut control), flags) {
            Err(Errno::EAGAIN | Errno::EINTR) => return Ok(None),
            message => message?,
        };
        let mut time = Duration::ZERO;
        for control in message.cmsgs()? {
            match control {
                ControlMessageOwned::ScmTimestampns(stamp) => time = stamp.into(),
                ControlMessageOwned::RxqOvfl(missed) => self.missed = missed,
                _ => {}
            }
        }
        // The bridge's own interface gets a second copy of each broadcast.
        let (len, index) = (message.bytes, message.address.map(|address| address.ifindex()));
        let sender = self.senders.iter().find(|(port, _)| Some(*port) == index);
        let bytes = &self.buffer[..len.min(SNAP_LEN)];
        Ok(sender.map(|(_, sender)| TappedFrame { sender, time, bytes, len }))
    }

    /// The frames so far that came faster than they were received.
    pub fn missed(&self) -> u32 {
        self.missed
    }

    /// False once the lab has been taken down.
    pub fn is_connected(&self) -> bool {
        self.bridge.path().exists()
    }
}

/// Only datagrams without options are labelled, so the header's first byte is known.
fn flow_id(row: &FlowRow) -> Option<FlowId> {
    let byte = |field: Option<u8>| field.unwrap_or(0);
    let address =
        |field: Option<std::net::Ipv4Addr>| field.map_or([0; 4], |address| address.octets());
    let port = |field: Option<u16>| field.unwrap_or(0).to_be_bytes();
    let fields = [
        &[0x45, byte(row.tos), byte(row.ttl), byte(row.protocol)][..],
        &address(row.src),
        &address(row.dst),
        &port(row.src_port),
        &port(row.dst_port),
    ];
    Some(FlowId::from_fields(FlowType::from_code(row.kind)?, fields.concat().try_into().ok()?))
}
