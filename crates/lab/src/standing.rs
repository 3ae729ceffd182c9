//! Reaches a lab that another process has left standing.

use std::convert::Infallible;
use std::ffi::{OsStr, OsString};
use std::os::unix::process::CommandExt;

use anyhow::Result;
use diagnostics::UsageError;

use crate::inventory::{self, Inventory};
use crate::namespace;

/// Ends everything that runs in the lab, and removes it. Returns whether it was up.
pub fn take_down(name: &str) -> Result<bool> {
    namespace::require_root()?;
    Inventory::open(name)?.map_or(Ok(false), |mut inventory| inventory.remove().map(|()| true))
}

/// Replaces this process with `program`, in the namespace of one of the lab's members.
pub fn exec(name: &str, node: &str, program: &OsStr, args: &[OsString]) -> Result<Infallible> {
    namespace::require_root()?;
    let namespaces = inventory::namespaces(name)?;
    let Some((_, namespace)) = namespaces.iter().find(|(member, _)| member == node) else {
        let members: Vec<_> = namespaces.iter().map(|(member, _)| member.as_str()).collect();
        let members = members.join(", ");
        return Err(UsageError(format!("the lab has no {node}; choose from {members}")).into());
    };
    Err(namespace::explain_missing_ip(namespace.command(program).args(args).exec()))
}
