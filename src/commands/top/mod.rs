//! `cutthru top`: a node's rates, busiest flows, drops and load, live in the terminal.
//!
//! Keys, signals, the node's status and its flows each have a thread that waits for them, so the
//! screen answers at once however long the node takes to list its flows.

mod busiest;
mod rates;
mod screen;

use std::io::{self, IsTerminal};
use std::sync::mpsc::{self, Receiver, SyncSender};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};
use api::{Filter, Request, Socket, Status};
use diagnostics::UsageError;
use ratatui::DefaultTerminal;
use ratatui::crossterm::event::{self, Event, KeyCode, KeyModifiers};
use signal_hook::consts::{SIGINT, SIGTERM};
use signal_hook::iterator::Signals;

use self::busiest::{FlowRanker, Ranking};
use self::rates::Rates;

const INTERVAL: Duration = Duration::from_secs(1);
/// After listing the flows, the node is left in peace for this many times as long as that took.
const REST_FACTOR: u32 = 9;

#[derive(Debug, clap::Args)]
#[command(next_help_heading = "Which flows to rank")]
pub struct Args {
    #[command(flatten)]
    filter: Filter,
}

enum Update {
    Status(Status),
    Flows(Ranking),
    Resized,
    Quit,
}

pub fn run(Args { filter }: Args, socket: &Socket) -> Result<()> {
    if !io::stdout().is_terminal() {
        bail!(UsageError(
            "top needs a terminal; in a script, use `cutthru show counters --json`".into()
        ));
    }
    let first: Status = socket.ask_one(&Request::Status)?;
    api::check_port(filter.port.as_deref(), &first.ports)?;

    let (sender, updates) = mpsc::sync_channel(0);
    let mut signals = Signals::new([SIGINT, SIGTERM])?;
    relay(&sender, move || {
        signals.forever().next();
        Ok(Update::Quit)
    });
    relay(&sender, watch_status(socket.clone()));
    relay(&sender, watch_flows(socket.clone(), filter));

    let terminal = ratatui::try_init().context("cannot take over the terminal");
    let result = terminal.and_then(|terminal| {
        relay(&sender, next_key);
        display(terminal, Rates::new(first), &updates)
    });
    // This fails only if the terminal has gone.
    let _ = ratatui::try_restore();
    result
}

fn display(
    mut terminal: DefaultTerminal,
    mut rates: Rates,
    updates: &Receiver<Result<Update>>,
) -> Result<()> {
    let (mut ranking, mut heard) = (None, Instant::now());
    loop {
        terminal.draw(|frame| screen::draw(frame, &rates, ranking.as_ref(), heard.elapsed()))?;
        let Ok(update) = updates.recv_timeout(INTERVAL) else { continue };
        match update? {
            Update::Status(status) => {
                rates.update(status)?;
                heard = Instant::now();
            }
            Update::Flows(latest) => ranking = Some(latest),
            Update::Resized => {}
            Update::Quit => return Ok(()),
        }
    }
}

/// Passes on what `next` returns, from a thread of its own, until nobody listens.
fn relay(
    sender: &SyncSender<Result<Update>>,
    mut next: impl FnMut() -> Result<Update> + Send + 'static,
) {
    let sender = sender.clone();
    thread::spawn(move || while sender.send(next()).is_ok() {});
}

fn watch_status(socket: Socket) -> impl FnMut() -> Result<Update> {
    move || {
        thread::sleep(INTERVAL);
        socket.ask_one(&Request::Status).map(Update::Status).context("lost the node")
    }
}

fn watch_flows(socket: Socket, filter: Filter) -> impl FnMut() -> Result<Update> {
    let (mut ranker, mut rest) = (FlowRanker::default(), Duration::ZERO);
    move || {
        thread::sleep(rest);
        let start = Instant::now();
        let flows = socket.ask(&Request::Flows(filter.clone()));
        let ranking = flows.and_then(|flows| ranker.rank(flows, start)).context("lost the node")?;
        // Rates take two listings, so the second does not wait long.
        rest = ranking.seconds.map_or(INTERVAL, |_| INTERVAL.max(start.elapsed() * REST_FACTOR));
        Ok(Update::Flows(ranking))
    }
}

fn next_key() -> Result<Update> {
    loop {
        match event::read().context("cannot read the keyboard")? {
            Event::Resize(..) => return Ok(Update::Resized),
            Event::Key(key) => match (key.code, key.modifiers) {
                (KeyCode::Char('q') | KeyCode::Esc, _)
                | (KeyCode::Char('c'), KeyModifiers::CONTROL) => return Ok(Update::Quit),
                _ => {}
            },
            _ => {}
        }
    }
}
