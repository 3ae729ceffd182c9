//! The bridge of a link. It has a namespace of its own, where `port1`, `port2`... face the members.

use anyhow::Result;

use crate::Namespace;

/// What `lab exec` calls the namespace. No member's name has a dot.
pub(crate) fn name(link: usize) -> String {
    format!("lan.{}", link + 1)
}

/// Makes the bridge, `lan`, as much like a wire as can be: it sends nothing and inspects nothing.
pub(crate) fn create(namespace: &Namespace) -> Result<()> {
    // These settings exist only in a kernel with IPv6, and with br_netfilter.
    let _ = namespace.sysctl("ipv6/conf/default/disable_ipv6", "1");
    let _ = namespace.sysctl("bridge/bridge-nf-call-iptables", "0");
    namespace.ip("link add name lan up type bridge mcast_snooping 0").map(drop)
}

/// Lets a port take the frames that XDP redirects to it, and pass each on as it came.
pub(crate) fn accept_redirects(namespace: &Namespace, port: &str) -> Result<()> {
    namespace.enable_gro(port)?;
    // Keeps GRO from merging frames. Older versions of `ip` lack the setting.
    let _ = namespace.ip(&format!("link set {port} gro_max_size 0"));
    Ok(())
}
