//! Refuses a port on which tagged frames would pass for untagged.

use anyhow::{Result, bail};
use linux::interface::Interface;

/// For a port whose tags the XDP program cannot see.
///
/// A NIC's link may carry any VLAN. A virtual link is the operator's own, so there it takes a VLAN
/// interface to show that tags are in use.
pub(crate) fn check_hidden_tags(interface: &Interface, has_vlans: bool) -> Result<()> {
    let name = &interface.name;
    if interface.kind.is_empty() {
        bail!(
            "{name} cannot stop stripping VLAN tags, so tagged frames would be routed as untagged; if its link carries none, run with --bypass-kernel-policy"
        );
    }
    if has_vlans {
        bail!(
            "{name} has a VLAN interface and hides tags from XDP, so tagged frames would be routed as untagged; name only the VLAN interface as a port, or run with --bypass-kernel-policy"
        );
    }
    Ok(())
}
