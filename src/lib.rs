//! The `cutthru` program: the command line, the daemon, and the tools around them.

#![forbid(unsafe_code)]

pub mod api;
pub mod bench;
pub mod capture;
pub mod cli;
pub mod config;
pub mod daemon;
pub mod decode;
pub mod demo;
pub mod kernel_policy;
pub mod lab;
pub mod linux;
pub mod manual;
pub mod measure;
pub mod operate;
pub mod replay;
pub mod show;
pub mod top;
pub mod trace;
