//! `cutthru demo`, as a newcomer meets it.

use std::io::{BufRead, BufReader, Read, Write};
use std::process::{Child, Command, Stdio};

use rustix::process::{Pid, Signal, kill_process};

use crate::support::*;

#[test]
fn tells_the_whole_story_within_100_columns_and_cleans_up() -> Result<()> {
    tells_the_story(&["demo"], "AF_XDP, copying")
}

#[test]
fn tells_it_with_offload_too() -> Result<()> {
    tells_the_story(&["demo", "--offload"], "the XDP program")
}

fn tells_the_story(arguments: &[&str], forwarder: &str) -> Result<()> {
    let demo = start(&mut cutthru(arguments))?;
    let prefix = prefix(&demo);
    let story = Outcome::wait(demo)?.success();
    let mut rest = story.as_str();
    let story_stages =
        ["IFMP is up", "looks up the route", "Redirect", "swap", forwarder, "intact"];
    let rates = ["Linux ", "million", "on AF_XDP", "million", "--offload", "million"];
    for stage in story_stages.into_iter().chain(rates) {
        rest = rest.split_once(stage).unwrap_or_else(|| panic!("no {stage:?} in:\n{story}")).1;
    }
    assert!(story.lines().all(|line| line.chars().count() <= 100), "{story}");
    assert!(!story.contains('\x1b'), "a pipe gets no colours");
    assert_eq!(leftovers(&prefix)?, [""; 0]);
    Ok(())
}

#[test]
fn fails_if_nothing_is_switched() -> Result<()> {
    let mut config = tempfile::NamedTempFile::new()?;
    write!(config, "[policy]\npackets = 60000")?;
    let demo = start(cutthru(&["demo", "-c"]).arg(config.path()))?;
    let prefix = prefix(&demo);
    Outcome::wait(demo)?.assert_refusal(1, &["nothing was switched"]);
    assert_eq!(leftovers(&prefix)?, [""; 0]);
    Ok(())
}

#[test]
fn cleans_up_after_ctrl_c_and_sigterm() -> Result<()> {
    for (signal, moment) in [(Signal::INT, "sends"), (Signal::TERM, "find each other")] {
        let mut demo = start(&mut cutthru(&["demo"]))?;
        let (prefix, _output) = (prefix(&demo), read_until(&mut demo, moment)?);
        assert!(!leftovers(&prefix)?.is_empty());
        kill_process(Pid::from_child(&demo), signal)?;
        Outcome::wait(demo)?.assert_refusal(1, &["interrupted"]);
        assert_eq!(leftovers(&prefix)?, [""; 0]);
    }
    Ok(())
}

#[test]
fn the_next_lab_clears_away_a_demo_that_was_killed() -> Result<()> {
    let mut demo = start(&mut cutthru(&["demo"]))?;
    let (prefix, _output) = (prefix(&demo), read_until(&mut demo, "IFMP is up")?);
    demo.kill()?;
    demo.wait()?;
    wait_until("the demo's remains to go", || {
        TestLab::new(Topology::chain(1))?;
        Ok(leftovers(&prefix)?.is_empty())
    })
}

#[test]
fn without_root_it_says_to_use_sudo() -> Result<()> {
    let outcome = Outcome::of(without_privilege(&mut Command::new("setpriv")).arg("demo"))?;
    outcome.assert_refusal(1, &["root", "sudo"]);
    Ok(())
}

#[test]
fn without_ip_it_names_the_package() -> Result<()> {
    let outcome = Outcome::of(cutthru(&["demo"]).env("PATH", "/nonexistent"))?;
    outcome.assert_refusal(1, &["iproute2"]);
    Ok(())
}

fn start(command: &mut Command) -> Result<Child> {
    Ok(command.stdout(Stdio::piped()).stderr(Stdio::piped()).spawn()?)
}

/// What the names of this demo's namespaces begin with.
fn prefix(demo: &Child) -> String {
    format!("cutthru-{}-0", demo.id())
}

/// Returns the pipe, so that the demo can go on writing to it.
fn read_until(demo: &mut Child, words: &str) -> Result<impl Read + use<>> {
    let mut output = BufReader::new(demo.stdout.take().expect("the output is piped"));
    let found = (&mut output).lines().map_while(Result::ok).any(|line| line.contains(words));
    anyhow::ensure!(found, "the demo never said {words:?}");
    Ok(output)
}
