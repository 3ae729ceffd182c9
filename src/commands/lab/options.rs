//! The options that several of the `lab` commands take.

use std::path::PathBuf;

use anyhow::Result;
use config::scenario::{Amount, Overrides};
use diagnostics::UsageError;
use lab::StandingLab;
use shim_atm::Framing;

/// What every node of a new lab is given.
#[derive(Debug, clap::Args)]
pub(super) struct NodeOptions {
    /// A configuration for every node; each takes the ports that it has
    #[arg(short, long, value_name = "FILE")]
    config: Option<PathBuf>,
    /// Forward in XDP, as with `offload = true`
    #[arg(long)]
    offload: bool,
    /// The framing of labels on every port
    #[arg(long, value_name = "88b5|ipv4")]
    framing: Option<Framing>,
}

impl NodeOptions {
    pub(super) fn overrides(&self) -> Result<Overrides, UsageError> {
        Overrides::new(self.config.as_deref(), self.offload, self.framing.map(Framing::name))
    }
}

/// The two members that name a link.
#[derive(Debug, clap::Args)]
pub(super) struct Ends {
    /// A node or host; where the two share several links, add its port, as in core:eth2
    pub(super) a: String,
    /// Another on the same link
    pub(super) b: String,
}

impl Ends {
    pub(super) fn find(&self, lab: &str) -> Result<(StandingLab, usize)> {
        let lab = StandingLab::open(lab)?;
        let link = lab.link_between(&self.a, &self.b)?;
        Ok((lab, link))
    }
}

/// A number that `amount` allows, with or without its unit.
pub(super) fn amount(text: &str, amount: Amount) -> Result<f64, String> {
    let (text, unit) = (text.to_ascii_lowercase(), amount.unit.to_ascii_lowercase());
    let number = text.strip_suffix(&unit).unwrap_or(&text).trim().parse().ok();
    number.filter(|&number| amount.allows(number)).map(f64::abs).ok_or(format!("give {amount}"))
}
