//! The default forwarding path: worker threads that run the engine on AF_XDP sockets.

pub(crate) mod backend;
pub(crate) mod buffers;
pub(crate) mod channel;
pub(crate) mod partial_checksum;
pub(crate) mod pool;
pub(crate) mod queue;
pub(crate) mod quota;
mod relay;
pub mod ring;
pub(crate) mod stall;
pub(crate) mod supervisor;
pub(crate) mod tracer;
pub mod umem;
pub(crate) mod worker;
