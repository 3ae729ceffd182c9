//! `cutthru lab run`: an experiment, from building its lab to its figures.

use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::sync::Mutex;
use std::{env, fs, process, thread};

use anyhow::{Context, Result, anyhow};
use config::scenario::{self, SECONDS, Scenario};
use diagnostics::{UsageError, printable};
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use lab::experiment::{self, Outcome, Report};
use lab::{Blueprint, DEFAULT_NAME};

use super::options::{NodeOptions, amount};

#[derive(Debug, clap::Args)]
pub(super) struct Args {
    /// The lab, its traffic, events and variants, in TOML
    file: PathBuf,
    /// Where to write summary.csv, timeline.csv and the plots; it is made if need be
    #[arg(short, long, value_name = "DIR")]
    output: PathBuf,
    /// Run each variant for this long; times in the file shrink or stretch in proportion
    #[arg(long, allow_negative_numbers = true, value_parser = |text: &str| amount(text, SECONDS))]
    seconds: Option<f64>,
    /// Use this seed for the traffic, and not the file's
    #[arg(long, value_name = "N")]
    seed: Option<u64>,
    /// Run the variants at the same time, which is quicker, but they compete for the processors
    #[arg(long)]
    parallel: bool,
    #[command(flatten)]
    nodes: NodeOptions,
}

pub(super) fn run(name: &str, args: &Args) -> Result<()> {
    let mut scenario = scenario::load(&args.file)?;
    if scenario.traffic.is_empty() {
        let remedy = "add a [[udp]], [[tcp]] or [[capture]] section, with `from` and `to`";
        let file = args.file.display();
        return Err(UsageError(format!("{file}:1: the lab has no traffic; {remedy}")).into());
    }
    scenario.seed = args.seed.unwrap_or(scenario.seed);
    scenario.stretch_to(args.seconds.unwrap_or(scenario.seconds));
    experiment::check_captures(&scenario)?;
    let overrides = args.nodes.overrides()?;
    let blueprint = |variant| Blueprint::new(&scenario, Some(variant), &overrides);
    let blueprints = scenario.variants.iter().map(blueprint).collect::<Result<Vec<_>, _>>()?;
    let at_once = if args.parallel { blueprints.len() } else { 1 };
    blueprints.chunks(at_once).try_for_each(Blueprint::check_machine)?;
    check_writable(&args.output)?;

    // The default name is left free for a lab that stands.
    let name = if name == DEFAULT_NAME { format!("run-{}", process::id()) } else { name.into() };
    let mut outcomes = Vec::new();
    let ended = run_variants(&scenario, &blueprints, &name, at_once, &mut outcomes);
    outcomes.retain(|outcome| !outcome.is_empty());
    let ended = lab::check_interrupt().and(ended);
    if outcomes.is_empty() {
        return ended;
    }
    let report = Report { scenario: &scenario, outcomes: &outcomes };
    report.write(&args.output)?;
    for Outcome { name, warnings, .. } in &outcomes {
        let place = if scenario.variants.len() > 1 { format!("in {name}, ") } else { "".into() };
        warnings.iter().for_each(|text| eprintln!("cutthru: warning: {place}{}", printable(text)));
    }
    let directory = args.output.display();
    writeln!(
        io::stdout(),
        "{report}\nThe figures and plots are in {directory}; see overview.svg."
    )?;
    ended.map_err(|error| anyhow!("{error:#}; what was measured until then is kept"))
}

/// Adds an outcome for each variant that gets as far as its traffic.
fn run_variants(
    scenario: &Scenario,
    blueprints: &[Blueprint],
    name: &str,
    at_once: usize,
    outcomes: &mut Vec<Outcome>,
) -> Result<()> {
    let (program, count) = (env::current_exe()?, blueprints.len());
    let milliseconds = |seconds: f64| (seconds * 1e3) as u64;
    let style = ProgressStyle::with_template("{bar:30} {percent:>3}% {msg}")?;
    let bar = ProgressBar::new(count as u64 * milliseconds(scenario.seconds));
    let bar = bar.with_style(style).with_finish(ProgressFinish::AndClear);
    let done = Mutex::new(vec![0; count]);
    let run_one = |index: usize| {
        let variant = &scenario.variants[index];
        let name = if at_once > 1 { format!("{name}-{}", index + 1) } else { name.to_owned() };
        let title = if at_once > 1 { "all variants" } else { &variant.name };
        bar.set_message(format!("Building {title}"));
        let progress = |seconds| {
            let mut done = done.lock().expect("no thread panics while it holds this");
            done[index] = milliseconds(seconds);
            bar.set_message(format!("Running {title}"));
            bar.set_position(done.iter().sum());
        };
        let outcome =
            experiment::run(scenario, variant, &blueprints[index], (&name, &program), progress);
        if count > 1 { outcome.with_context(|| format!("in {}", variant.name)) } else { outcome }
    };
    for first in (0..count).step_by(at_once) {
        lab::check_interrupt()?;
        let results: Vec<_> = thread::scope(|scope| {
            let spawn = |index| scope.spawn(move || run_one(index));
            let threads: Vec<_> = (first..first + at_once).map(spawn).collect();
            threads.into_iter().map(|thread| thread.join()).collect()
        });
        let mut failure = None;
        for result in results {
            match result.unwrap_or_else(|cause| std::panic::resume_unwind(cause)) {
                Ok(outcome) => outcomes.push(outcome),
                Err(error) => failure = failure.or(Some(error)),
            }
        }
        failure.map_or(Ok(()), Err)?;
    }
    Ok(())
}

/// So that a long experiment does not find out at its end.
fn check_writable(directory: &Path) -> Result<(), UsageError> {
    let probe = directory.join(format!(".cutthru-{}", process::id()));
    let tried = fs::create_dir_all(directory)
        .and_then(|()| fs::File::create_new(&probe))
        .and_then(|_| fs::remove_file(&probe));
    tried.map_err(|error| {
        UsageError(format!(
            "cannot write in {} ({error}); give another --output",
            directory.display()
        ))
    })
}
