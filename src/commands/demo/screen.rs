//! How the demo looks: bold and colour on a terminal, plain text anywhere else.

use std::env;
use std::io::{self, IsTerminal, Write};
use std::time::Instant;

use anyhow::Result;
use indicatif::{ProgressBar, ProgressStyle};

const BOLD: &str = "1";
const DIM: &str = "2";
const CYAN: &str = "36";

pub(super) struct Screen {
    start: Instant,
    styled: bool,
}

impl Screen {
    pub(super) fn new() -> Self {
        let styled = io::stdout().is_terminal()
            && env::var_os("NO_COLOR").is_none_or(|value| value.is_empty())
            && env::var_os("TERM").is_some_and(|terminal| terminal != "dumb");
        Self { start: Instant::now(), styled }
    }

    pub(super) fn text(&self, line: &str) -> Result<()> {
        Ok(writeln!(io::stdout(), "{line}")?)
    }

    pub(super) fn heading(&self, title: &str) -> Result<()> {
        self.text(&format!("\n{}", self.paint(BOLD, title)))
    }

    /// Something that has just been seen, with the time since the start.
    pub(super) fn event(&self, who: &str, message: &str) -> Result<()> {
        let time = self.paint(DIM, &format!("{:5.2} s", self.start.elapsed().as_secs_f32()));
        self.text(&format!("  {time}  {}  {message}", self.paint(CYAN, &format!("{who:5}"))))
    }

    /// A bar that counts bytes, and vanishes when it is dropped.
    pub(super) fn progress(&self, total: u64) -> ProgressBar {
        let style = ProgressStyle::with_template("                  {bar:40} {decimal_bytes}");
        let bar = if self.styled { ProgressBar::new(total) } else { ProgressBar::hidden() };
        bar.with_style(style.expect("the template is valid"))
    }

    pub(super) fn table_header(&self, columns: [&str; 4], remark: &str) -> Result<()> {
        let columns = columns.map(|name| format!("{name:>10}")).concat();
        self.text(&self.paint(DIM, &format!("   {:5}{columns}   {remark}", "")))
    }

    pub(super) fn table_row(&self, who: &str, counts: [u64; 4], remark: &str) -> Result<()> {
        let counts = counts.map(|count| format!("{:>10}", grouped(count))).concat();
        self.text(&format!("   {}{counts}   {remark}", self.paint(CYAN, &format!("{who:5}"))))
    }

    fn paint(&self, style: &str, text: &str) -> String {
        if self.styled { format!("\x1b[{style}m{text}\x1b[0m") } else { text.to_owned() }
    }
}

/// With commas between the thousands.
pub(super) fn grouped(count: u64) -> String {
    indicatif::HumanCount(count).to_string()
}
