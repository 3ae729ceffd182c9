//! The programs that only some labs need, and the packages that have them.

use std::env;
use std::path::PathBuf;

use anyhow::{Context, Result};

pub(crate) const BIRD: Tool = Tool { name: "bird", package: "bird2", purpose: "OSPF" };
pub(crate) const NFT: Tool = Tool { name: "nft", package: "nftables", purpose: "loss" };
pub(crate) const TC: Tool = Tool { name: "tc", package: "iproute2", purpose: "a delay or a rate" };
pub(crate) const UNSHARE: Tool =
    Tool { name: "unshare", package: "util-linux", purpose: "a link fault" };

/// Where daemons and administrators' tools are, which a user's PATH may lack.
const SYSTEM_PATH: &str = "/usr/local/sbin:/usr/sbin:/sbin";

pub(crate) struct Tool {
    name: &'static str,
    package: &'static str,
    purpose: &'static str,
}

impl Tool {
    pub(crate) fn find(&self) -> Result<PathBuf> {
        let Self { name, package, purpose } = self;
        let path = env::var_os("PATH").unwrap_or_default();
        let directories = env::split_paths(&path).chain(env::split_paths(SYSTEM_PATH));
        let found = directories.map(|directory| directory.join(name)).find(|file| file.is_file());
        found.with_context(|| {
            format!("{purpose} needs `{name}`, which is missing; install {package}")
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_missing_tool_is_named_with_its_package() {
        let error = Tool { name: "no-such-bird", ..BIRD }.find().unwrap_err();
        assert_eq!(error.to_string(), "OSPF needs `no-such-bird`, which is missing; install bird2");
    }
}
