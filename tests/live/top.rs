//! `cutthru top` in a real terminal, which tmux provides.

use std::path::PathBuf;
use std::process::Command;

use anyhow::Context;
use lab::Member;
use rustix::process::{Pid, Signal, kill_process};

use crate::support::*;

/// A terminal of 80 by 24, in which a shell runs `top` and then reports on it.
struct Terminal {
    socket: PathBuf,
}

impl Terminal {
    fn open(lab: &TestLab, node: &Member, name: &str) -> Result<Self> {
        let terminal = Self { socket: lab.directory().join(name) };
        let script = format!(
            "before=$(stty -g); ip netns exec {} {PROGRAM} top; echo \"exit status $?\"; \
             [ \"$(stty -g)\" = \"$before\" ] && echo modes restored; read -r _",
            node.namespace().name()
        );
        terminal.tmux(&["new-session", "-d", "-x", "80", "-y", "24", "sh", "-c", &script])?;
        terminal.expect(&["q quits"])?;
        Ok(terminal)
    }

    fn tmux(&self, arguments: &[&str]) -> Result<String> {
        let mut tmux = Command::new("tmux");
        tmux.args(["-u", "-f", "/dev/null", "-S"]).arg(&self.socket).args(arguments);
        let outcome = Outcome::of(&mut tmux).context("this test needs tmux")?;
        anyhow::ensure!(outcome.code == Some(0), "tmux: {}", outcome.stderr);
        Ok(outcome.stdout)
    }

    /// Waits until the screen has all of these, however the columns are spaced.
    fn expect(&self, texts: &[&str]) -> Result<String> {
        let mut screen = String::new();
        let found = wait_until(&format!("{texts:?}"), || {
            screen = self.tmux(&["capture-pane", "-p", "-J"])?;
            let words = screen.split_whitespace().collect::<Vec<_>>().join(" ");
            Ok(texts.iter().all(|text| words.contains(text)))
        });
        found.with_context(|| screen.clone())?;
        Ok(screen)
    }

    fn expect_exit(&self, status: u8) -> Result<String> {
        let screen = self.expect(&[&format!("exit status {status}"), "modes restored"])?;
        assert_eq!(self.tmux(&["display", "-p", "#{alternate_on} #{cursor_flag}"])?, "0 1\n");
        Ok(screen)
    }

    fn top(&self) -> Result<Pid> {
        let shell = self.tmux(&["display", "-p", "#{pane_pid}"])?;
        let children =
            std::fs::read_to_string(format!("/proc/{0}/task/{0}/children", shell.trim()));
        Pid::from_raw(children?.trim().parse()?).context("top is not running")
    }
}

impl Drop for Terminal {
    fn drop(&mut self) {
        let _ = self.tmux(&["kill-server"]);
    }
}

#[test]
fn top_shows_ports_share_flows_drops_and_workers_at_any_size() -> Result<()> {
    let lab = TestLab::running(Topology::chain(3), "")?;
    let (edge, core) = (&lab["edge1"], &lab["core"]);
    let mut stream = UdpStream::between_ports(&lab["host1"], 4000, &lab["host2"], 5000)?;
    let flow = cut_through(&mut stream, core)?;
    let unbound = frames::hex(&format!("88b5 00000999 {}", "00".repeat(46)));
    let unbound = frames::between(edge.port_to("core"), core.port_to("edge1"), &[&unbound]);
    lab.wire("edge1", "core")?.send(&unbound)?;

    let terminal = Terminal::open(&lab, core, "tmux")?;
    let (from, to) = flow.in_label.zip(flow.out_label).context("a swap has two labels")?;
    let flow = format!("udp 198.18.1.1:4000 198.18.4.2:5000 swap eth1 {from} eth2 {to}");
    let parts = ["eth1 up ESTAB", "Switched 100%", "██", &flow, "drop_unknown_label 0 1", "BUSY"];
    stream.during(|| {
        println!("{}", terminal.expect(&parts)?);
        terminal.tmux(&["resize-window", "-x", "120", "-y", "40"])?;
        terminal.expect(&[&"─".repeat(90)])?;
        println!("{}", terminal.expect(&parts)?);
        Ok(())
    })?;
    terminal.expect(&["Switched: no traffic", "eth1 up ESTAB 0 0 0 0", &format!("{flow} 0 0")])?;
    terminal.tmux(&["send-keys", "q"])?;
    terminal.expect_exit(0).map(drop)
}

#[test]
fn top_restores_the_terminal_however_it_ends() -> Result<()> {
    let lab = TestLab::running(Topology::chain(1), "")?;
    let core = &lab["core"];
    Outcome::of(core.cutthru().arg("top"))?.assert_refusal(2, &["needs a terminal", "--json"]);

    let terminal = Terminal::open(&lab, core, "terminated")?;
    kill_process(terminal.top()?, Signal::TERM)?;
    terminal.expect_exit(0)?;

    let terminal = Terminal::open(&lab, core, "interrupted")?;
    core.signal(Signal::STOP)?;
    terminal.expect(&["The node has not answered"])?;
    terminal.tmux(&["send-keys", "C-c"])?;
    terminal.expect_exit(0)?;
    core.signal(Signal::CONT)?;

    let terminal = Terminal::open(&lab, core, "deserted")?;
    core.stop()?;
    let screen = terminal.expect_exit(1)?;
    assert!(screen.starts_with("cutthru: lost the node"), "{screen}");
    Ok(())
}
