//! Why the dataplane cannot start, or cannot use a port.

use std::io;

/// Why the dataplane cannot use a port. Each message names the cause and the remedy.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error(
        "cannot load the XDP program ({0}); it needs Linux 6.1 or later, and root or CAP_BPF, CAP_PERFMON and CAP_NET_ADMIN"
    )]
    Load(io::Error),
    #[error(
        "{port} has an XDP program already, perhaps another cutthru's; stop its owner (`ip link show {port}` names it)"
    )]
    Occupied { port: String },
    #[error(
        "cannot attach the XDP program to {port} ({cause}); see `dmesg` for the driver's reason"
    )]
    Attach { port: String, cause: io::Error },
    #[error(
        "queue {queue} of {port} is held by another AF_XDP socket; stop the process that has it"
    )]
    QueueBusy { port: String, queue: u32 },
    #[error("cannot bind an AF_XDP socket to queue {queue} of {port} ({cause}); {remedy}")]
    Bind { port: String, queue: u32, cause: io::Error, remedy: &'static str },
    #[error("zero-copy is required, but {port} has none: {reason}; set zero-copy = \"auto\"")]
    NoZeroCopy { port: String, reason: String },
    #[error(
        "{port} has {queues} queue(s) for {workers} workers, which each need one for RX and TX; list fewer `cpus`, or `ethtool -L {port}` for more"
    )]
    TooFewQueues { port: String, queues: u32, workers: usize },
    #[error("{port} has {queues} queues, more than {max}; use fewer, with `ethtool -L {port}`")]
    TooManyQueues { port: String, queues: u32, max: u32 },
    #[error(
        "the MTU of {port} is {mtu}, and the largest that works here is {max}; run `ip link set {port} mtu {max}`"
    )]
    Mtu { port: String, mtu: u32, max: usize },
    #[error("the packet buffers have no room for {port}; restart cutthru to add it")]
    NoRoom { port: String },
    #[error(
        "packet buffers need {needed} KiB of locked memory, and the limit is {allowed} KiB; raise `ulimit -l`, or grant CAP_IPC_LOCK"
    )]
    LockedMemory { needed: u64, allowed: u64 },
    #[error("cannot {action} ({cause}); {remedy}")]
    System { action: &'static str, cause: io::Error, remedy: &'static str },
}

impl Error {
    pub(crate) fn system(
        action: &'static str,
        remedy: &'static str,
    ) -> impl FnOnce(io::Error) -> Self {
        move |cause| Self::System { action, cause, remedy }
    }

    pub(crate) fn tap(cause: io::Error) -> Self {
        Self::system("create a TAP device", "it needs /dev/net/tun and CAP_NET_ADMIN")(cause)
    }
}
