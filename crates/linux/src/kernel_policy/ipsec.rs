//! IPsec policies. The constants and offsets are those of `linux/xfrm.h`.

use std::collections::HashSet;
use std::io;
use std::net::Ipv4Addr;

use ipnet::Ipv4Net;
use netlink_sys::protocols::{NETLINK_ROUTE, NETLINK_XFRM};

use super::{Finding, modules};
use crate::netlink::{Bytes, Request, none_if};

const XFRM_MSG_GETPOLICY: u16 = 0x15;
const XFRM_MSG_GETDEFAULT: u16 = 0x28;
const XFRM_USERPOLICY_BLOCK: u8 = 1;
const XFRM_POLICY_OUT: u8 = 1;
const XFRM_POLICY_FWD: u8 = 2;
const XFRM_POLICY_ALLOW: u8 = 0;
const XFRMA_TMPL: u16 = 5;
const XFRMA_OFFLOAD_DEV: u16 = 28;

// Offsets in `struct xfrm_userpolicy_info`.
const DESTINATION: usize = 0;
const SOURCE: usize = 16;
const FAMILY: usize = 40;
const PREFIX_LENGTHS: usize = 42;
const DIRECTION_AND_ACTION: usize = 160;
const POLICY_LEN: usize = 164usize.next_multiple_of(align_of::<u64>());

#[derive(Default)]
pub(super) struct Ipsec {
    pub(super) findings: Vec<Finding>,
    /// A policy that is offloaded to a NIC, if there is one. Linux itself handles that policy's
    /// traffic in the clear, so watching Linux does not show that it is encrypted.
    pub(super) in_hardware: Option<Finding>,
}

pub(super) fn find() -> io::Result<Ipsec> {
    // A policy can only be added through one of these two modules.
    if modules::is_absent("xfrm_user") && modules::is_absent("af_key") {
        return Ok(Ipsec::default());
    }
    let policies = Request::new(NETLINK_XFRM, XFRM_MSG_GETPOLICY, &[]).dump(Policy::for_transit);
    let mut policies = none_if(&[libc::EPROTONOSUPPORT], policies)?;
    if !policies.is_empty() {
        // A policy for one of the host's own addresses never matches transit traffic.
        let own = own_addresses()?;
        let is_own = |net: Ipv4Net| net.prefix_len() == 32 && own.contains(&net.addr());
        policies.retain(|policy| !is_own(policy.source) && !is_own(policy.destination));
    }
    Ok(Ipsec {
        findings: policies.iter().map(Policy::finding).chain(blocking_defaults()?).collect(),
        in_hardware: policies.iter().find(|policy| policy.is_offloaded).map(Policy::finding),
    })
}

struct Policy {
    source: Ipv4Net,
    destination: Ipv4Net,
    direction: &'static str,
    is_offloaded: bool,
}

impl Policy {
    fn for_transit(policy: Bytes) -> Option<Self> {
        let [direction, action] = policy.array_at(DIRECTION_AND_ACTION)?;
        // A forwarded datagram meets the `fwd` policies and then the `out` ones. The other
        // directions, `in` and the per-socket ones, apply only to the host's own traffic.
        let direction = match direction {
            XFRM_POLICY_FWD => "fwd",
            XFRM_POLICY_OUT => "out",
            _ => return None,
        };
        let transforms = policy.after(POLICY_LEN).attribute(XFRMA_TMPL).is_some();
        let does_nothing = action == XFRM_POLICY_ALLOW && !transforms;
        if does_nothing || i32::from(policy.u16_at(FAMILY)?) == libc::AF_INET6 {
            return None;
        }
        let [destination_len, source_len] = policy.array_at(PREFIX_LENGTHS)?;
        let net = |offset, len| Ipv4Net::new(policy.array_at::<4>(offset)?.into(), len).ok();
        Some(Self {
            source: net(SOURCE, source_len)?,
            destination: net(DESTINATION, destination_len)?,
            direction,
            is_offloaded: policy.after(POLICY_LEN).attribute(XFRMA_OFFLOAD_DEV).is_some(),
        })
    }

    fn finding(&self) -> Finding {
        let Self { source, destination, direction, .. } = self;
        Finding(format!("ip xfrm policy src {source} dst {destination} dir {direction}"))
    }
}

fn blocking_defaults() -> io::Result<impl Iterator<Item = Finding>> {
    let request = Request::new(NETLINK_XFRM, XFRM_MSG_GETDEFAULT, &[0; 4]);
    // Older kernels have no defaults to ask about.
    let defaults = none_if(&[libc::EPROTONOSUPPORT, libc::EINVAL], request.get(|d| d.array_at(0)))?;
    let [_in, forward, out] = defaults.unwrap_or_default();
    Ok([("fwd", forward), ("out", out)]
        .into_iter()
        .filter(|&(_, default)| default == XFRM_USERPOLICY_BLOCK)
        .map(|(direction, _)| Finding(format!("ip xfrm policy getdefault: {direction} block"))))
}

fn own_addresses() -> io::Result<HashSet<Ipv4Addr>> {
    let header = [libc::AF_INET as u8, 0, 0, 0, 0, 0, 0, 0];
    let addresses = Request::new(NETLINK_ROUTE, libc::RTM_GETADDR, &header)
        .dump(|address| address.after(header.len()).attribute(libc::IFA_LOCAL)?.array_at::<4>(0))?;
    Ok(addresses.into_iter().map(Ipv4Addr::from).collect())
}
