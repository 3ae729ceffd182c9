//! What an operator does to a running node.

mod clients;
mod monitor;
mod reload;
mod show;
mod trace;

use lab::Member;

use crate::support::*;

/// Runs `cutthru` on a node, with arguments that are split at spaces.
fn ask(node: &Member, arguments: &str) -> Result<Outcome> {
    Outcome::of(node.cutthru().args(arguments.split(' ')))
}

/// Runs a line of bash on a node. It fails if any part of a pipe does, and `$0` is `cutthru`.
fn shell(node: &Member, line: &str) -> Result<Outcome> {
    Outcome::of(node.namespace().command("bash").args(["-o", "pipefail", "-c", line, PROGRAM]))
}

/// Asserts that `text` has all of these, however its columns are spaced.
#[track_caller]
fn assert_has(text: &str, parts: &[&str]) {
    let words = text.split_whitespace().collect::<Vec<_>>().join(" ");
    for part in parts {
        assert!(words.contains(part), "{part:?} is not in\n{text}");
    }
}

/// A stream from port 4000 of `host1` to port 5000 of `host2`, which `core` has cut through.
fn switched_stream(lab: &TestLab) -> Result<UdpStream> {
    let mut stream = UdpStream::between_ports(&lab["host1"], 4000, &lab["host2"], 5000)?;
    // Until ARP is answered it is Linux that forwards, and its queue may be overtaken.
    stream.send(1)?;
    cut_through(&mut stream, &lab["core"])?;
    Ok(stream)
}
