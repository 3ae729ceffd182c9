//! A parsed file, which remembers where each value stood.

use control::config::Config;
use serde::Deserialize;
use toml::Spanned;
use toml::de::{DeTable, DeValue, Deserializer, Error};

use crate::Fault;
use crate::rules::{self, Step};
use crate::text::excerpt;

/// How serde begins its complaint about one.
const UNKNOWN_KEY: &str = "unknown field ";

type Value<'a> = Spanned<DeValue<'a>>;

pub(crate) struct Document<'a> {
    text: &'a str,
    root: Spanned<DeTable<'a>>,
}

impl<'a> Document<'a> {
    pub(crate) fn parse(text: &'a str) -> Result<Self, Fault> {
        let root = DeTable::parse(text).map_err(|error| syntax_fault(text, &error))?;
        Ok(Self { text, root })
    }

    pub(crate) fn settings(&self) -> Result<Config, Fault> {
        self.check_sections()?;
        let settings = Config::deserialize(Deserializer::from(self.root.clone()));
        // A key in the wrong section is told so, whatever its value.
        if !settings.as_ref().is_err_and(|error| error.message().starts_with(UNKNOWN_KEY)) {
            self.check_numbers()?;
        }
        settings.map_err(|error| self.value_fault(&error))
    }

    /// A fault at the deepest part of `path` that the file spells out. It has no line if the path
    /// leads to a port that the command line added.
    pub(crate) fn fault(&self, path: &[Step], message: String) -> Fault {
        let mut value: Option<&Value> = None;
        for (depth, step) in path.iter().enumerate() {
            let next = match (value, *step) {
                (None, Step::Key(key)) => self.root.get_ref().get(key),
                (Some(value), Step::Key(key)) => value.get_ref().get(key),
                (value, Step::Index(index)) => value.and_then(|value| value.get_ref().get(index)),
            };
            match next {
                Some(_) => value = next,
                None if depth < 2 => return Fault { line: None, message },
                None => break,
            }
        }
        Fault::at(self.text, value.map_or(0, |value| value.span().start), message)
    }

    /// Single brackets where double ones belong are the commonest slip in TOML.
    fn check_sections(&self) -> Result<(), Fault> {
        for (key, value) in self.root.get_ref() {
            let is_list = value.get_ref().is_array()
                && items(value).iter().all(|item| item.get_ref().is_table());
            let message = match key.get_ref().as_ref() {
                "policy" if !value.get_ref().is_table() => {
                    "`policy` is one section; begin it with the line [policy]".to_owned()
                }
                key @ ("port" | "multicast") if !is_list => {
                    format!("`{key}` is a list of sections; begin each with the line [[{key}]]")
                }
                _ => continue,
            };
            return Err(Fault::at(self.text, value.span().start, message));
        }
        Ok(())
    }

    /// Speaks before serde, which would name the range of a Rust type instead of the key's own.
    fn check_numbers(&self) -> Result<(), Fault> {
        for (key, value) in self.entries() {
            let Some(range) = rules::range_of(key) else { continue };
            let numbers = match value.get_ref().as_array() {
                Some(list) if rules::is_list(key) => &list[..],
                None if rules::is_list(key) => continue,
                _ => std::slice::from_ref(value),
            };
            for item in numbers {
                let number = item.get_ref().as_integer();
                let number = number.and_then(|n| u32::from_str_radix(n.as_str(), n.radix()).ok());
                if !number.is_some_and(|number| range.contains(&number)) {
                    let (written, min, max) = (self.written(item), range.start(), range.end());
                    let message = format!(
                        "`{key}` cannot be {written}; give a whole number from {min} to {max}"
                    );
                    return Err(Fault::at(self.text, item.span().start, message));
                }
            }
        }
        Ok(())
    }

    fn written(&self, value: &Value) -> String {
        excerpt(self.text.get(value.span()).unwrap_or_default())
    }

    /// Every key and its value, at the top and in the sections.
    fn entries(&self) -> impl Iterator<Item = (&str, &Value<'a>)> {
        let root = self.root.get_ref();
        let sections = root.values().flat_map(items).filter_map(|item| item.get_ref().as_table());
        root.iter().chain(sections.flatten()).map(|(key, value)| (key.get_ref().as_ref(), value))
    }

    /// Puts serde's complaint in the words of someone who writes TOML.
    fn value_fault(&self, error: &Error) -> Fault {
        let offset = error.span().map_or(0, |span| span.start);
        let complaint = error.message();
        let (found, expected) = complaint.rsplit_once(", expected ").unwrap_or((complaint, ""));
        let entry = self.entries().filter(|(_, value)| value.span().contains(&offset)).last();
        let message = if let Some(key) = found.strip_prefix(UNKNOWN_KEY) {
            format!("unknown key {}; this section takes {expected}", excerpt(key))
        } else if let Some(key) = found.strip_prefix("missing field ") {
            format!("this section lacks {key}; add it")
        } else if let Some((key, value)) = entry {
            format!("`{key}` cannot be {}; {}", self.written(value), remedy(key, expected))
        } else {
            format!("{complaint}; correct this line")
        };
        Fault::at(self.text, offset, message)
    }
}

fn remedy(key: &str, expected: &str) -> &'static str {
    match (key, expected) {
        ("labels", _) => r#"give the first and last VPI/VCI, within ["0/0", "4095/65535"]"#,
        ("metrics", _) => r#"give an IP address and a port, as in "127.0.0.1:9753""#,
        ("peer" | "group", _) => "give one IPv4 address, in quotes",
        ("poll", _) => r#"give "adaptive" or "spin""#,
        ("default-channel", _) => r#"give "ethernet" or "atm""#,
        ("zero-copy", _) => r#"give "auto", "require" or "off""#,
        ("fanp", _) => r#"give "off", "point-to-point" or "multi-access""#,
        ("fanp-role", _) => r#"give "core" or "edge""#,
        (_, "a boolean") => "write true or false, without quotes",
        (_, "a sequence") => "give a list in [brackets]",
        (_, "a string") => "put a name in quotes",
        _ => "leave the key out to get its default",
    }
}

fn syntax_fault(text: &str, error: &Error) -> Fault {
    let offset = error.span().map_or(0, |span| span.start).min(text.trim_end().len());
    let mut fault = Fault::at(text, offset, String::new());
    let line = fault.line.and_then(|line| text.lines().nth(line - 1)).unwrap_or_default();
    // Curly quotes and no-break spaces come with pasted text, and look right on the screen.
    let remedy = match line.chars().take_while(|&c| c != '#').find(|c| !c.is_ascii()) {
        Some(c) => format!("retype the character U+{:04X} in plain ASCII", u32::from(c)),
        None => "write each key once, as key = value, with text in quotes".to_owned(),
    };
    fault.message = format!("`{}` is not TOML ({}); {remedy}", excerpt(line), error.message());
    fault
}

/// A list's items, or a single value as a list of one.
fn items<'v, 'a>(value: &'v Value<'a>) -> &'v [Value<'a>] {
    value.get_ref().as_array().map_or(std::slice::from_ref(value), |array| array)
}
