//! The real binary in network namespaces. These tests need root; `scripts/test` sees to that.
//!
//! They are modules of one program, which is linked once. `support` is their harness.

mod support;

mod cut_through;

mod demo;

mod lab;

mod bench;
mod changes;
mod differential;
mod kernel_policy;
mod links;
mod offload;
mod operations;
mod overload;
mod protocols;
mod real_ports;
mod routers;
mod stopping;
mod top;
mod wire_format;
