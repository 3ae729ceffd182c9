//! The paths and names of release 0.1, when all of this was one crate.

pub use linux::kernel_policy;
pub use {api, capture};

/// `cutthru bench`, and its traffic.
pub mod bench {
    pub use ::bench::traffic;

    pub use crate::commands::bench::{Args, run};

    /// `cutthru generate`.
    pub mod generate {
        pub use crate::commands::generate::{Args, run};
    }

    /// `cutthru sink`.
    pub mod sink {
        pub use crate::commands::sink::{Args, run};
    }
}

/// `cutthru check`, and the configuration file.
pub mod config {
    pub use ::config::{Fault, load, parse};

    pub use crate::commands::check::{Args, run};
}

/// `cutthru run`.
pub mod daemon {
    pub use crate::commands::run::{Args, run};
}

/// `cutthru decode`.
pub mod decode {
    pub use capture::decode::Decoder;

    pub use crate::commands::decode::{Args, run};
}

/// `cutthru lab`, and the labs themselves.
pub mod lab {
    pub use ::lab::*;
    pub use api::Action;

    pub use crate::commands::lab::{Args, run};

    /// See [`api::FlowRow`].
    #[deprecated(note = "use `api::FlowRow`")]
    pub type Flow = api::FlowRow;

    /// See [`api::NeighbourRow`].
    #[deprecated(note = "use `api::NeighbourRow`")]
    pub type Neighbor = api::NeighbourRow;

    /// See [`api::PortRow`].
    #[deprecated(note = "use `api::PortRow`")]
    pub type PortStatus = api::PortRow;
}

/// `cutthru manual`.
pub mod manual {
    pub use crate::commands::manual::Args;

    /// Writes the man pages and shell completions.
    pub fn run(args: Args) -> anyhow::Result<()> {
        let command = <crate::cli::Cli as clap::CommandFactory>::command();
        crate::commands::manual::write_all(args, command)
    }
}

/// `cutthru reclaim` and `cutthru reload`.
pub mod operate {
    pub use crate::commands::operate::{ReclaimArgs, reclaim, reload};
}

/// `cutthru demo`.
pub mod demo {
    pub use crate::commands::demo::{Args, run};
}

/// `cutthru measure`.
pub mod measure {
    pub use crate::commands::measure::{Args, run};
}

/// `cutthru replay`.
pub mod replay {
    pub use crate::commands::replay::{Args, run};
}

/// `cutthru show`.
pub mod show {
    pub use crate::commands::show::{Args, run};
}

/// `cutthru top`.
pub mod top {
    pub use crate::commands::top::{Args, run};
}

/// `cutthru trace`.
pub mod trace {
    pub use crate::commands::trace::{Args, run};
}
