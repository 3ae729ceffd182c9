//! Lets a worker hand a frame to Linux, for which AF_XDP has no means of its own.
//!
//! A worker writes the frame to the port's TAP, whose ingress filter makes it arrive on the port
//! itself, past the XDP program. Linux then treats it as it would have without us.

use std::io;

use netlink_sys::protocols::NETLINK_ROUTE;
use shim_atm::Mac;

use crate::interface::Interface;
use crate::netlink::{Request, attribute};

const CREATE: i32 = libc::NLM_F_CREATE | libc::NLM_F_EXCL;
const INGRESS_PARENT: u32 = 0xFFFF_FFF1;
const INGRESS_HANDLE: u32 = 0xFFFF_0000;

/// Connects a fresh TAP to the port with this index.
pub fn connect(tap: &str, port: u32) -> io::Result<()> {
    const IFLA_INET6_ADDR_GEN_MODE: u16 = 8;
    const NO_ADDRESS: [u8; 1] = [1];
    let tap = Interface::named(tap)?.ok_or(io::ErrorKind::NotFound)?.index;
    // Without an IPv6 link-local address, Linux sends no router solicitations on the TAP. A kernel
    // without IPv6 refuses the request, and sends none either, so the error is ignored.
    let ipv6 = attribute(libc::AF_INET6 as u16, &attribute(IFLA_INET6_ADDR_GEN_MODE, &NO_ADDRESS));
    let _ = set_link(tap, 0).with_value(libc::IFLA_AF_SPEC, &ipv6).execute(0);

    traffic_control(libc::RTM_NEWQDISC, tap, INGRESS_HANDLE, INGRESS_PARENT, 0)
        .with_text(libc::TCA_KIND, "ingress")
        .execute(CREATE)?;
    let priority_and_protocol = 1 << 16 | u32::from((libc::ETH_P_ALL as u16).to_be());
    traffic_control(libc::RTM_NEWTFILTER, tap, 0, INGRESS_HANDLE, priority_and_protocol)
        .with_text(libc::TCA_KIND, "u32")
        .with_value(libc::TCA_OPTIONS, &redirect_everything(port))
        .execute(CREATE)?;
    set_link(tap, (libc::IFF_UP | libc::IFF_NOARP) as u32).execute(0)
}

/// Gives the TAP its port's MAC address. Linux compares a frame's destination with the address of
/// the TAP, before the redirect, and ignores the frame if they differ.
pub fn set_mac(tap: &str, mac: Mac) -> io::Result<()> {
    set_link(0, 0)
        .with_text(libc::IFLA_IFNAME, tap)
        .with_value(libc::IFLA_ADDRESS, &mac.0)
        .execute(0)
}

/// The filter's options, as `tc` would encode `u32 match u32 0 0 action mirred ingress redirect dev PORT`.
fn redirect_everything(port: u32) -> Vec<u8> {
    const TCA_U32_SEL: u16 = 5;
    const TCA_U32_ACT: u16 = 7;
    const TCA_ACT_KIND: u16 = 1;
    const TCA_ACT_OPTIONS: u16 = 2;
    const TCA_MIRRED_PARMS: u16 = 2;
    const TC_ACT_STOLEN: u32 = 4;
    const TCA_INGRESS_REDIR: u32 = 3;
    // A terminal selector with one key, whose mask is zero.
    let mut selector = [0; 32];
    (selector[0], selector[2]) = (1, 1);
    let parameters = words(&[0, 0, TC_ACT_STOLEN, 0, 0, TCA_INGRESS_REDIR, port]);
    let options = attribute(TCA_ACT_OPTIONS, &attribute(TCA_MIRRED_PARMS, &parameters));
    let first_action = attribute(1, &[attribute(TCA_ACT_KIND, b"mirred\0"), options].concat());
    [attribute(TCA_U32_SEL, &selector), attribute(TCA_U32_ACT, &first_action)].concat()
}

fn set_link(index: u32, flags: u32) -> Request {
    Request::new(NETLINK_ROUTE, libc::RTM_SETLINK, &words(&[0, index, flags, flags]))
}

fn traffic_control(kind: u16, index: u32, handle: u32, parent: u32, info: u32) -> Request {
    Request::new(NETLINK_ROUTE, kind, &words(&[0, index, handle, parent, info]))
}

fn words(words: &[u32]) -> Vec<u8> {
    words.iter().flat_map(|word| word.to_ne_bytes()).collect()
}
