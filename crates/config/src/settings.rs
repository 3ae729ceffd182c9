//! Turns a document into a node's settings, and finds the line of a broken rule.

use control::config::Config;

use crate::Fault;
use crate::document::{Document, Value, items};
use crate::rules::{self, Step};

impl Document<'_> {
    pub(crate) fn settings(&self) -> Result<Config, Fault> {
        self.check_sections()?;
        // A key in the wrong section is told so, whatever its value.
        if !self.has_unknown_key::<Config>() {
            self.check_numbers()?;
        }
        self.deserialize()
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

    /// A key's own range is narrower than that of its Rust type.
    fn check_numbers(&self) -> Result<(), Fault> {
        for (key, value) in self.entries() {
            let Some(range) = rules::range_of(key) else { continue };
            let numbers =
                if rules::is_list(key) { items(value) } else { std::slice::from_ref(value) };
            for item in numbers {
                let number = item.get_ref().as_integer();
                let number = number.and_then(|n| u32::from_str_radix(n.as_str(), n.radix()).ok());
                if !number.is_some_and(|number| range.contains(&number)) {
                    return Err(self.bad_value(key, item, item.span().start));
                }
            }
        }
        Ok(())
    }
}
