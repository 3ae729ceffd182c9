//! Aligned tables that can be printed before their last row has come.

use std::io::Write;

use anyhow::Result;
use diagnostics::printable;

const MAX_WIDTH: usize = 100;
/// The columns are sized by this many rows. A later row that is wider widens them from there on.
const SAMPLE: usize = 1000;
/// The heading of a last column that is broken between words.
pub(super) const PROSE: &str = "MEANING";

pub(super) trait Tabular {
    /// A heading that starts with `>` marks a column of numbers.
    const HEADINGS: &[&str];

    fn cells(&self) -> Vec<String>;

    /// A further line below the row.
    fn note(&self) -> Option<String> {
        None
    }
}

struct Layout {
    headings: &'static [&'static str],
    widths: Vec<usize>,
}

pub(super) fn print<T: Tabular>(
    rows: impl Iterator<Item = Result<T>>,
    out: &mut impl Write,
) -> Result<()> {
    let clean = |cells: Vec<String>| cells.iter().map(|cell| printable(cell)).collect::<Vec<_>>();
    let mut rows = rows.map(|row| row.map(|row| (clean(row.cells()), row.note())));
    let headings =
        T::HEADINGS.iter().map(|heading| heading.trim_start_matches('>').to_owned()).collect();
    let sample: Vec<_> = [Ok((headings, None))]
        .into_iter()
        .chain(rows.by_ref().take(SAMPLE))
        .collect::<Result<_>>()?;
    let mut layout = Layout { headings: T::HEADINGS, widths: vec![0; T::HEADINGS.len()] };
    sample.iter().for_each(|(cells, _)| layout.widen(cells));
    for row in sample.into_iter().map(Ok).chain(rows) {
        let (cells, note) = row?;
        layout.widen(&cells);
        writeln!(out, "{}", layout.line(&cells).trim_end())?;
        if let Some(note) = note {
            writeln!(out, "  {}", wrap(&printable(&note), 2))?;
        }
    }
    Ok(())
}

impl Layout {
    fn widen(&mut self, cells: &[String]) {
        self.widths
            .iter_mut()
            .zip(cells)
            .for_each(|(width, cell)| *width = cell.chars().count().max(*width));
    }

    /// What does not fit goes on in the next line; nothing is cut.
    fn line(&self, cells: &[String]) -> String {
        let rigid = self.widths.iter().zip(self.headings).filter(|(_, name)| **name != PROSE);
        let needed = rigid.map(|(width, _)| width).sum::<usize>() + 2 * (self.widths.len() - 1);
        let gap = if needed <= MAX_WIDTH { 2 } else { 1 };
        let (mut line, mut column) = (String::new(), 0);
        for ((cell, &width), heading) in cells.iter().zip(&self.widths).zip(self.headings) {
            let is_prose = *heading == PROSE;
            if column + width > MAX_WIDTH && !is_prose {
                (line, column) = (line.trim_end().to_owned() + "\n    ", 4);
            }
            line += &match heading.starts_with('>') {
                _ if is_prose => wrap(cell, column),
                true => format!("{cell:>width$}{:gap$}", ""),
                false => format!("{cell:width$}{:gap$}", ""),
            };
            column += width + gap;
        }
        line
    }
}

/// Breaks text that starts in column `indent` between words.
fn wrap(text: &str, indent: usize) -> String {
    let (mut wrapped, mut column) = (String::new(), indent);
    for word in text.split(' ') {
        if column > indent && column + word.len() > MAX_WIDTH {
            (wrapped, column) = (format!("{}\n{:indent$}", wrapped.trim_end(), ""), indent);
        }
        wrapped = wrapped + word + " ";
        column += word.len() + 1;
    }
    wrapped.trim_end().to_owned()
}

/// Up to five digits in full, and beyond them with a suffix.
pub(crate) fn short(count: u64) -> String {
    if count < 100_000 {
        return count.to_string();
    }
    let step = (count.ilog10() / 3) as usize;
    let scaled = count as f64 / 1000f64.powi(step as i32);
    format!("{scaled:.*}{}", usize::from(scaled < 99.95), ["", "k", "M", "G", "T", "P", "E"][step])
}

#[cfg(test)]
mod tests {
    use super::*;

    struct Row([&'static str; 3]);

    impl Tabular for Row {
        const HEADINGS: &[&str] = &["NAME", ">COUNT", "MEANING"];

        fn cells(&self) -> Vec<String> {
            self.0.map(str::to_owned).into()
        }
    }

    fn table(rows: Vec<Row>) -> String {
        let mut out = Vec::new();
        print(rows.into_iter().map(Ok), &mut out).unwrap();
        String::from_utf8(out).unwrap()
    }

    #[test]
    fn columns_line_up_and_control_characters_stay_text() {
        let text = table(vec![Row(["a\x1b", "7", "one"]), Row(["b", "1234567", "two"])]);
        assert_eq!(
            text,
            "NAME       COUNT  MEANING\na\\u{1b}        7  one\nb        1234567  two\n"
        );
    }

    #[test]
    fn wide_rows_go_on_below_and_lose_nothing() {
        let (name, prose) = ("n".repeat(60).leak(), "word ".repeat(30).leak());
        let text = table(vec![Row([name, "9".repeat(45).leak(), prose])]);
        assert!(text.lines().all(|line| line.len() <= MAX_WIDTH), "{text}");
        assert_eq!((text.matches("word").count(), text.matches('9').count()), (30, 45));
    }

    #[test]
    fn large_counts_take_five_columns() {
        let shown = [99_999, 100_000, 1_234_567, 99_999_999, u64::MAX].map(short);
        assert_eq!(shown, ["99999", "100k", "1.2M", "100M", "18.4E"]);
    }
}
