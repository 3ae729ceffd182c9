//! What has passed through a port, as either forwarding path counts it.

use crate::Usage;

/// The kernel's counters for an AF_XDP socket, with their descriptions.
pub const SOCKET_COUNTERS: [(&str, &str); 6] = [
    ("xsk_rx_dropped", "frames that the kernel dropped for want of a buffer, or as too long"),
    ("xsk_rx_invalid_descs", "fill ring entries that the kernel rejected"),
    ("xsk_tx_invalid_descs", "TX ring entries that the kernel rejected"),
    ("xsk_rx_ring_full", "frames that the kernel dropped because the RX ring was full"),
    ("xsk_rx_fill_ring_empty", "times that the kernel found the fill ring empty"),
    ("xsk_tx_ring_empty", "times that the kernel found the TX ring empty"),
];

/// The packets and bytes of one port.
#[derive(Clone, Copy, Debug, Default)]
pub struct PortTraffic {
    pub received: Usage,
    pub sent: Usage,
    /// See [`SOCKET_COUNTERS`].
    pub socket: [u64; 6],
}

impl std::ops::AddAssign for PortTraffic {
    fn add_assign(&mut self, other: Self) {
        self.received += other.received;
        self.sent += other.sent;
        self.socket.iter_mut().zip(other.socket).for_each(|(sum, count)| *sum += count);
    }
}
