//! The engine alone, on real frames in memory, in random flow order; and DPDK's `rte_hash` beside
//! it, if it is installed. These are not forwarding rates: no frame is received or sent.
//!
//! This program needs only the engine, so `scripts/bench` can build it against an earlier commit
//! too. All the contestants take turns in short slices, so that they meet the same machine.
//!
//! | Argument | Meaning |
//! |---|---|
//! | `--rounds N` | The number of turns |
//! | `--flows N` | Only this size of table |
//! | `--baseline PROGRAM` | Another build of this program, to compare with |
//! | `--serve` | Be such a build: see `helper.rs` |

mod helper;
mod rte_hash;
mod workload;

use std::collections::BTreeMap;
use std::process::Command;
use std::time::{Duration, Instant};
use std::{env, io};

use anyhow::{Context, Result, bail};

use self::helper::Helper;
use self::workload::{BURST, Job, Workload};

const FLOWS: [usize; 3] = [1 << 10, 1 << 15, 1 << 20];
const ROUNDS: usize = 15;
/// The bursts of one turn: a million packets, after as many that fill the caches again.
const BURSTS: u64 = 4096;
const ENGINE: &str = "engine";
const BASELINE: &str = "baseline";
const RTE_HASH: &str = "rte_hash";
const LOOKUP: &str = "lookup";

/// Nanoseconds a packet in each round; by contestant, job and number of flows.
type Results = BTreeMap<(&'static str, &'static str, usize), Vec<f64>>;

struct Contestant {
    name: &'static str,
    jobs: Vec<&'static str>,
    helper: Helper,
}

fn main() -> Result<()> {
    let (mut rounds, mut sizes, mut baseline) = (ROUNDS, FLOWS.to_vec(), None);
    let mut arguments = env::args().skip(1);
    while let Some(argument) = arguments.next() {
        let mut value = || arguments.next().with_context(|| format!("{argument} needs a value"));
        match argument.as_str() {
            "--serve" => return serve(),
            "--rounds" => rounds = value()?.parse::<usize>()?.max(1),
            "--flows" => sizes = vec![value()?.parse::<usize>()?.max(1)],
            "--baseline" => baseline = Some(value()?),
            // `cargo bench` passes this.
            "--bench" => {}
            _ => bail!("there is no option {argument}; use --rounds, --flows or --baseline"),
        }
    }
    let mut contestants = start(baseline)?;
    let mut results = Results::new();
    for &flows in &sizes {
        eprintln!("measuring {flows} flows");
        for _ in 0..rounds {
            take_turn(&mut contestants, flows, &mut results)?;
        }
    }
    print_times(&results, &sizes, rounds);
    let megabytes =
        |each: &Contestant| format!("{} {} MB", each.name, each.helper.huge_megabytes());
    let megabytes: Vec<_> = contestants.iter().map(megabytes).collect();
    println!("\nIn transparent huge pages, with the largest tables: {}.", megabytes.join(", "));
    let most = sizes[sizes.len() - 1];
    let pause = longest_pause(most).as_secs_f64() * 1e6;
    println!("While the tables grow to {most} flows, the longest command takes {pause:.0} µs.");
    print_targets(&results, &sizes);
    Ok(())
}

/// The engine runs in a helper process like the others, and all are on this process's core.
fn start(baseline: Option<String>) -> Result<Vec<Contestant>> {
    let cpu = rustix::thread::sched_getcpu();
    let mut only_this_cpu = rustix::thread::CpuSet::new();
    only_this_cpu.set(cpu);
    rustix::thread::sched_setaffinity(None, &only_this_cpu)?;

    let engine = |name, command: &mut Command| {
        let helper = Helper::start(command.arg("--serve"))?;
        anyhow::Ok(Contestant { name, jobs: Job::ALL.map(Job::name).into(), helper })
    };
    let mut contestants = vec![engine(ENGINE, &mut Command::new(env::current_exe()?))?];
    if let Some(program) = baseline {
        contestants.push(engine(BASELINE, &mut Command::new(program))?);
    }
    match rte_hash::start(cpu) {
        Ok(helper) => contestants.push(Contestant { name: RTE_HASH, jobs: vec![LOOKUP], helper }),
        Err(error) => eprintln!("rte_hash is not measured: {error}"),
    }
    Ok(contestants)
}

fn take_turn(contestants: &mut [Contestant], flows: usize, results: &mut Results) -> Result<()> {
    for job in Job::ALL.map(Job::name).into_iter().chain([LOOKUP]) {
        for Contestant { name, helper, .. } in
            contestants.iter_mut().filter(|each| each.jobs.contains(&job))
        {
            helper.time(job, flows, BURSTS)?;
            let time = helper.time(job, flows, BURSTS)?;
            let each = time.as_nanos() as f64 / (BURSTS * BURST as u64) as f64;
            results.entry((name, job, flows)).or_default().push(each);
        }
    }
    Ok(())
}

/// Keeps each job's tables between requests, until the number of flows changes.
fn serve() -> Result<()> {
    let mut workloads: BTreeMap<(Job, usize), Workload> = BTreeMap::new();
    for line in io::stdin().lines() {
        let line = line?;
        let [job, flows, bursts] = line.split(' ').collect::<Vec<_>>()[..] else {
            bail!("a request is a job, a number of flows and a number of bursts");
        };
        let job = Job::ALL.into_iter().find(|each| each.name() == job).context("no such job")?;
        let flows = flows.parse()?;
        workloads.retain(|&(_, held), _| held == flows);
        let workload = workloads.entry((job, flows)).or_insert_with(|| Workload::new(job, flows));
        println!("{}", workload.run(bursts.parse()?).as_nanos());
    }
    Ok(())
}

/// The longest that one command holds up a worker while its tables grow; the median of three runs.
fn longest_pause(flows: usize) -> Duration {
    let mut runs = [(); 3].map(|()| {
        let mut engine = workload::router(flows);
        let pause = |command| {
            let start = Instant::now();
            engine.apply(command);
            start.elapsed()
        };
        workload::bindings(Job::Swap, flows).map(pause).max().unwrap_or_default()
    });
    runs.sort();
    runs[1]
}

fn print_times(results: &Results, sizes: &[usize], rounds: usize) {
    println!("Nanoseconds a packet: the median of {rounds} round(s).\n");
    print_headings("Flows", sizes);
    let jobs = Job::ALL.map(|job| (job.name(), ENGINE, job.name()));
    for (title, name, job) in
        jobs.into_iter().chain([("`rte_hash`, lookup alone", RTE_HASH, LOOKUP)])
    {
        print_row(title, sizes, 1, |flows| Some(median(results.get(&(name, job, flows))?.clone())));
    }
}

fn print_targets(results: &Results, sizes: &[usize]) {
    println!("\nTargets: the median of each round's ratio of times, which should be at most 1.\n");
    print_headings("Flows", sizes);
    let over_baseline = Job::ALL.map(|job| (job.name(), BASELINE, job.name()));
    for (job, other, other_job) in [("push", RTE_HASH, LOOKUP)].into_iter().chain(over_baseline) {
        print_row(&format!("{job} over {other}"), sizes, 2, |flows| {
            let own = results.get(&(ENGINE, job, flows))?;
            let theirs = results.get(&(other, other_job, flows))?;
            Some(median(own.iter().zip(theirs).map(|(own, theirs)| own / theirs).collect()))
        });
    }
}

fn print_headings(title: &str, sizes: &[usize]) {
    let headings: String = sizes.iter().map(|flows| format!(" {flows:>7} |")).collect();
    println!("| {title:24} |{headings}\n| {:-<24} |{}", "", " ------: |".repeat(sizes.len()));
}

/// Prints nothing for a contestant that did not run.
fn print_row(title: &str, sizes: &[usize], decimals: usize, figure: impl Fn(usize) -> Option<f64>) {
    let cell = |&flows: &usize| figure(flows).map(|figure| format!(" {figure:7.decimals$} |"));
    if let Some(cells) = sizes.iter().map(cell).collect::<Option<String>>() {
        println!("| {title:24} |{cells}");
    }
}

fn median(mut values: Vec<f64>) -> f64 {
    values.sort_by(f64::total_cmp);
    values[(values.len() - 1) / 2].midpoint(values[values.len() / 2])
}
