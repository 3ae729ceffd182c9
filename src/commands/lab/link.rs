//! `cutthru lab link`: shows or changes one link's faults.

use std::io::{self, Write};

use anyhow::Result;
use config::scenario::{DELAY, LOSS, RATE};
use lab::Faults;

use super::link_words;
use super::options::{Ends, amount};

#[derive(Debug, clap::Args)]
pub(super) struct Args {
    #[command(flatten)]
    ends: Ends,
    /// Cut the link, so that its members lose their carrier
    #[arg(long, conflicts_with = "up")]
    down: bool,
    /// Mend it
    #[arg(long)]
    up: bool,
    /// Lose this share of the frames in each direction, at random; 0 for none
    #[arg(long, value_name = "PERCENT", allow_negative_numbers = true)]
    #[arg(value_parser = |text: &str| amount(text, LOSS))]
    loss: Option<f64>,
    /// Let the loss strike IFMP Redirects alone
    #[arg(long, requires = "loss")]
    only_redirects: bool,
    /// Delay each direction by this many milliseconds; 0 for none
    #[arg(long, value_name = "MS", allow_negative_numbers = true)]
    #[arg(value_parser = |text: &str| amount(text, DELAY))]
    delay: Option<f64>,
    /// Limit each direction to this many megabits a second; 0 for no limit
    #[arg(long, value_name = "MBIT", allow_negative_numbers = true)]
    #[arg(value_parser = |text: &str| amount(text, RATE))]
    rate: Option<f64>,
    /// Mend the link and remove every fault, before applying any other option
    #[arg(long)]
    clear: bool,
}

pub(super) fn run(name: &str, args: &Args) -> Result<()> {
    let (mut lab, link) = args.ends.find(name)?;
    let amounts = [args.loss, args.delay, args.rate];
    if args.down || args.up || args.clear || amounts.iter().any(Option::is_some) {
        lab.change_link(link, |faults| args.change(faults))?;
    }
    let view = lab.link_view(link)?;
    let faults = Some(view.faults.to_string()).filter(|words| !words.is_empty());
    let state = if view.up { "up" } else { "down" };
    let faults = faults.as_deref().unwrap_or(if view.up { "no faults" } else { "no other faults" });
    Ok(writeln!(io::stdout(), "{}: {state}, {faults}", link_words::ends(&view))?)
}

impl Args {
    fn change(&self, old: Faults) -> Faults {
        let old = if self.clear { Faults::default() } else { old };
        Faults {
            down: self.down || (old.down && !self.up),
            loss: self.loss.unwrap_or(old.loss),
            only_redirects: self
                .loss
                .map_or(old.only_redirects, |loss| self.only_redirects && loss > 0.0),
            delay: self.delay.unwrap_or(old.delay),
            rate: self.rate.unwrap_or(old.rate),
        }
    }
}
