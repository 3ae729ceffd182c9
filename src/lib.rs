//! The `cutthru` program's command line: arguments in, text and an exit status out.
//!
//! The work is done by the crates under `crates/`. Start at [`cli::main`].
//!
//! ```
//! use clap::Parser;
//!
//! assert!(cutthru::cli::Cli::try_parse_from(["cutthru", "show", "flows"]).is_ok());
//! ```

#![forbid(unsafe_code)]

pub mod cli;
mod commands;
mod compat;

pub use compat::*;
