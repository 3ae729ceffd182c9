//! IPVS services. Their real servers' replies are rewritten as they are forwarded.

use std::net::Ipv4Addr;
use std::{fs, io};

use super::Finding;
use crate::netlink::none_if;

pub(super) fn find() -> io::Result<Vec<Finding>> {
    // The file is there only once the module is loaded.
    let table = none_if(&[libc::ENOENT], fs::read_to_string("/proc/thread-self/net/ip_vs"))?;
    Ok(table.lines().filter_map(service).collect())
}

/// An IPv6 service has brackets in its address, and so is passed over.
fn service(line: &str) -> Option<Finding> {
    let mut words = line.split_whitespace();
    let (protocol, place) = (words.next()?, words.next()?);
    let number = |digits| u32::from_str_radix(digits, 16).ok();
    let place = match (protocol, place.split_once(':')) {
        ("FWM", _) => number(place)?.to_string(),
        ("TCP" | "UDP" | "SCTP", Some((address, port))) => {
            format!("{}:{}", Ipv4Addr::from_bits(number(address)?), number(port)?)
        }
        _ => return None,
    };
    Some(Finding(format!("IPVS service {protocol} {place}")))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ipv4_services_are_named_as_ipvsadm_names_them() {
        let table = "IP Virtual Server version 1.2.1 (size=4096)
Prot LocalAddress:Port Scheduler Flags
  -> RemoteAddress:Port Forward Weight ActiveConn InActConn
TCP  C6120202:0050 rr
  -> C6120402:0050      Masq    1      0          0
UDP  [2001:0db8:0000:0000:0000:0000:0000:0001]:0035 rr
FWM  00000010 wlc";
        let found: Vec<_> = table.lines().filter_map(service).map(|found| found.0).collect();
        assert_eq!(found, ["IPVS service TCP 198.18.2.2:80", "IPVS service FWM 16"]);
    }
}
