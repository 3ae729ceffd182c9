//! Runs the experiments in docs/labs.md as they are printed, on both forwarding paths.
//!
//! A command must print what the page shows under it. There `...` stands for any lines, and a
//! number for any other, unless it is 0 or part of an address. A reader takes time between two
//! commands, so one that only looks at the lab is repeated until it agrees with the page.

use std::os::unix::fs::symlink;
use std::path::Path;
use std::process::{Command, Stdio};
use std::thread;

use anyhow::{Context, ensure};

use super::Standing;
use crate::support::*;

const PAGE: &str = include_str!("../../../docs/labs.md");

#[test]
fn a_flow_is_cut_through() -> Result<()> {
    on_both_paths("1. A flow is cut through")
}

#[test]
fn redirects_are_lost() -> Result<()> {
    on_both_paths("2. Redirects are lost")
}

#[test]
fn a_link_is_cut_and_the_flow_moves() -> Result<()> {
    on_both_paths("3. A link is cut, and the flow moves")
}

#[test]
fn a_node_is_killed() -> Result<()> {
    on_both_paths("4. A node is killed")
}

#[test]
fn measure_finds_an_injected_loss() -> Result<()> {
    on_both_paths("5. `measure` finds an injected loss")
}

#[test]
fn only_numbers_may_differ_from_the_page() {
    let agrees = |shown: &str, printed: &str| {
        lines_agree(&Vec::from_iter(shown.lines()), &Vec::from_iter(printed.lines()))
    };
    assert!(agrees("...\n9 lost (4.5%)", "first\nsecond\n12  lost (6.25%)"));
    assert!(!agrees("9 lost", "0 lost") && !agrees("0 lost", "9 lost"));
    assert!(!agrees("to 198.18.1.1", "to 198.18.4.2") && !agrees("core pop", "core swap"));
    assert!(!agrees("edge1 pop", "edge2 pop") && !agrees("a", "a\nb") && !agrees("...\na", ""));
}

/// Side by side, since an experiment is mostly waiting.
fn on_both_paths(heading: &str) -> Result<()> {
    thread::scope(|scope| {
        let offloaded = scope.spawn(|| perform(heading, "--offload").context("with offload"));
        perform(heading, "").and(offloaded.join().expect("the experiment does not panic"))
    })
}

fn perform(heading: &str, option: &str) -> Result<()> {
    let lab = Standing::new(&format!("page{option}-{}", &heading[..1]));
    let directory = tempfile::tempdir()?;
    symlink(
        Path::new(env!("CARGO_MANIFEST_DIR")).join("examples"),
        directory.path().join("examples"),
    )?;
    let steps = steps(heading)?;
    ensure!(steps.iter().any(|(_, shown)| !shown.is_empty()), "the experiment shows nothing");
    let mut background = Vec::new();
    for (typed, shown) in steps {
        let line = typed.replace("lab up", &format!("lab up {option}"));
        let line = line.replace("sudo cutthru lab", &format!(r#""$0" lab --name {}"#, lab.0));
        let mut shell = Command::new("sh");
        shell.args(["-c", line.trim_end_matches('&'), PROGRAM]).current_dir(&directory);
        if line.ends_with('&') {
            background.push(shell.stdout(Stdio::null()).stderr(Stdio::null()).spawn()?);
            continue;
        }
        let only_looks =
            [" show", " capture ", " measure "].iter().any(|word| typed.contains(word));
        let mut last = None;
        let agreed = wait_until("the page's output", || {
            let outcome = last.insert(Outcome::of(&mut shell)?);
            let printed = Vec::from_iter(outcome.stderr.lines().chain(outcome.stdout.lines()));
            let agrees =
                outcome.code == Some(0) && (shown.is_empty() || lines_agree(&shown, &printed));
            ensure!(agrees || only_looks, "the page shows otherwise");
            Ok(agrees)
        });
        agreed.with_context(|| format!("`{typed}` gave {last:#?}"))?;
    }
    ensure!(leftovers(&lab.0)?.is_empty(), "the experiment leaves its lab behind");
    background.iter_mut().try_for_each(|command| Ok(command.wait().map(drop)?))
}

/// Each command under a heading, with the lines that the page shows for it.
fn steps(heading: &str) -> Result<Vec<(&'static str, Vec<&'static str>)>> {
    let (_, rest) = PAGE.split_once(&format!("## {heading}\n")).context("no such heading")?;
    let section = rest.split("\n## ").next().unwrap_or_default();
    let blocks = section.split("```console\n").skip(1).filter_map(|rest| rest.split("```").next());
    let mut steps: Vec<(_, Vec<_>)> = Vec::new();
    for line in blocks.flat_map(str::lines) {
        match line.strip_prefix("$ ") {
            Some(command) => steps.push((command, Vec::new())),
            None => steps.last_mut().context("output before any command")?.1.push(line),
        }
    }
    Ok(steps)
}

fn lines_agree(shown: &[&str], printed: &[&str]) -> bool {
    match (shown, printed) {
        (["...", rest @ ..], _) => (0..=printed.len()).any(|n| lines_agree(rest, &printed[n..])),
        ([a, shown @ ..], [b, printed @ ..]) => shape(a) == shape(b) && lines_agree(shown, printed),
        _ => shown.is_empty() && printed.is_empty(),
    }
}

/// A line's words, less the digits of its numbers.
fn shape(line: &str) -> Vec<String> {
    let blur = |word: &str| {
        let is_fixed = matches!(word, "0" | "0%")
            || word.starts_with("198.")
            || word.starts_with(char::is_alphabetic);
        word.chars().filter(|c| is_fixed || !c.is_ascii_digit()).collect()
    };
    line.split_whitespace().map(blur).collect()
}
