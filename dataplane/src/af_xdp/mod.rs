//! The default forwarding path: worker threads that run the engine on AF_XDP sockets.
//!
//! Each port's XDP program redirects transit frames to the AF_XDP socket of the queue that they
//! arrived on. Queue `n` of every port belongs to worker `n % workers`. All sockets of a worker
//! share one UMEM, an area of memory that is divided into chunks, so a frame goes from one port to
//! another without being copied. A chunk travels in a circle:
//!
//! ```text
//!  pool ─► fill ring ─► NIC ─► RX ring ─► engine ─► TX ring ─► NIC ─► completion ring ─► pool
//! ```
//!
//! To follow a packet, read `worker`, `backend` and `queue`, in that order.
//!
//! | Part | File | Job |
//! |---|---|---|
//! | The control thread | `buffers` | Chooses zero-copy or copy mode, makes the UMEMs, binds ports |
//! | | `quota` | Sizes a UMEM, and divides its chunks among the ports |
//! | | `supervisor` | Starts the workers, sends them requests, and merges their replies |
//! | Between the threads | `channel` | The lock-free queues, and how a sleeping thread is woken |
//! | A worker | `worker` | The loop: requests, receive, engine, transmit, sleep |
//! | | `backend` | All of the worker's sockets, as the engine's [`Backend`](crate::Backend) |
//! | | `queue` | One socket, and the count of the chunks that the kernel holds for it |
//! | | `pool` | The free chunks, and frames that span several chunks |
//! | | `drains` | Tells the control thread when the frames queued so far have left |
//! | | `partial_checksum` | Completes checksums that a sender on a veth left to the device |
//! | | `relay` | With offload, recognises finished frames that XDP could not send |
//! | | `stall` | Notices a driver that has stopped sending or receiving |
//! | | `tracer` | Records single packets for `cutthru trace` |
//! | The kernel's interface | `umem` | The packet memory |
//! | | `socket` | A bound socket, and its system calls |
//! | | `ring` | The four rings of a socket |
//! | | `xsk` | The adapter to xsk-rs, with all its workarounds |
//!
//! Only the last four files have `unsafe` code.

pub(crate) mod backend;
pub(crate) mod buffers;
pub(crate) mod channel;
mod drains;
pub(crate) mod partial_checksum;
pub(crate) mod pool;
pub(crate) mod queue;
mod quota;
mod relay;
pub mod ring;
mod socket;
mod stall;
pub(crate) mod supervisor;
mod tracer;
pub mod umem;
pub(crate) mod worker;
mod xsk;
