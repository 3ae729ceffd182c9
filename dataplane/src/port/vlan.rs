//! Keeps a NIC from taking VLAN tags out of its frames, which would hide them from XDP.

use std::io;

use crate::sys::Ethtool;

/// Turns stripping on again when it is dropped.
#[derive(Debug)]
pub(crate) struct StrippingOff {
    ethtool: Ethtool,
    /// The interface may be renamed meanwhile.
    ifindex: u32,
}

impl StrippingOff {
    /// Gives `None` if stripping was off already, and an error if it stays on.
    pub(crate) fn new(ifindex: u32) -> io::Result<Option<Self>> {
        let ethtool = Ethtool::open()?;
        let name = ethtool.name_of(ifindex)?;
        if !ethtool.strips_vlan_tags(&name)? {
            return Ok(None);
        }
        ethtool.set_vlan_stripping(&name, false)?;
        if ethtool.strips_vlan_tags(&name)? {
            // The driver ignored the request, but Linux keeps it among the wanted features and
            // might apply it long after we have stopped. So withdraw it.
            ethtool.set_vlan_stripping(&name, true)?;
            return Err(io::ErrorKind::Unsupported.into());
        }
        Ok(Some(Self { ethtool, ifindex }))
    }
}

impl Drop for StrippingOff {
    fn drop(&mut self) {
        let name = self.ethtool.name_of(self.ifindex);
        let _ = name.and_then(|name| self.ethtool.set_vlan_stripping(&name, true));
    }
}
