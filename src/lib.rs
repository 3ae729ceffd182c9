//! The `cutthru` program: the command line, the daemon, and the tools around them.

#![forbid(unsafe_code)]

pub mod capture;

pub mod cli;

pub mod config;

pub mod decode;

pub mod demo;

pub mod kernel_policy;

pub mod lab;

pub mod replay;
