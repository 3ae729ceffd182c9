//! The harness. `use crate::support::*` brings in all that most tests need.

pub(crate) mod frames;
mod network;
mod program;
mod wire;

pub(crate) use anyhow::Result;
pub(crate) use api::Action;
pub(crate) use lab::{TcpTransfer, Topology, UdpStream, wait_for, wait_until};

pub(crate) use network::{TestLab, cut_through, tapped};
pub(crate) use program::{Outcome, PROGRAM, cutthru, leftovers, without_privilege};
pub(crate) use wire::Wire;

/// Makes two tests of each `fn name(base: &str) -> Result<()>`. `base` starts the configuration.
macro_rules! with_and_without_offload {
    ($($name:ident),+ $(,)?) => {$(
        mod $name {
            #[test]
            fn in_the_workers() -> anyhow::Result<()> {
                super::$name("offload = false\n")
            }

            #[test]
            fn offloaded() -> anyhow::Result<()> {
                super::$name("offload = true\n")
            }
        }
    )+};
}
pub(crate) use with_and_without_offload;
