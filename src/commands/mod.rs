//! One module for each command or family of commands: its arguments, and what it prints.

pub(crate) mod bench;
pub(crate) mod check;
pub(crate) mod decode;
pub(crate) mod demo;
pub(crate) mod generate;
pub(crate) mod lab;
pub(crate) mod manual;
pub(crate) mod measure;
pub(crate) mod monitor;
pub(crate) mod operate;
pub(crate) mod replay;
pub(crate) mod run;
pub(crate) mod show;
pub(crate) mod sink;
pub(crate) mod top;
pub(crate) mod trace;
