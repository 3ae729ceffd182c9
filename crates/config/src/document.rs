//! A parsed TOML file, which remembers where each value stood.

use serde::de::DeserializeOwned;
use toml::Spanned;
use toml::de::{DeTable, DeValue, Deserializer, Error};

use crate::Fault;
use crate::text::excerpt;

/// How serde begins its complaint about one.
const UNKNOWN_KEY: &str = "unknown field ";

pub(crate) type Value<'a> = Spanned<DeValue<'a>>;

/// What to tell the author of one kind of file.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Advice {
    /// Given a key and its faulty value as written: what to write. `None` for an unknown key.
    pub(crate) remedy: fn(&str, &str) -> Option<String>,
    /// Given a key that its section does not take: where it belongs, if anywhere.
    pub(crate) home: fn(&str) -> Option<&'static str>,
}

/// A file that is valid TOML.
#[derive(Debug)]
pub(crate) struct Document<'a> {
    pub(crate) text: &'a str,
    pub(crate) root: Spanned<DeTable<'a>>,
    advice: Advice,
}

impl<'a> Document<'a> {
    pub(crate) fn parse(text: &'a str, advice: Advice) -> Result<Self, Fault> {
        let root = DeTable::parse(text).map_err(|error| syntax_fault(text, &error, advice))?;
        Ok(Self { text, root, advice })
    }

    /// One of the file's tables as a document of its own, whose faults name the file's lines.
    pub(crate) fn section(&self, value: &Value<'a>, advice: Advice) -> Option<Self> {
        let root = Spanned::new(value.span(), value.get_ref().as_table()?.clone());
        Some(Self { text: self.text, root, advice })
    }

    /// The file as a `T`, which should deny unknown fields.
    pub(crate) fn deserialize<T: DeserializeOwned>(&self) -> Result<T, Fault> {
        T::deserialize(Deserializer::from(self.root.clone())).map_err(|error| self.explain(&error))
    }

    /// Whether the file has a key that `T` does not take in that place.
    pub(crate) fn has_unknown_key<T: DeserializeOwned>(&self) -> bool {
        T::deserialize(Deserializer::from(self.root.clone())).is_err_and(|e| is_unknown_key(&e))
    }

    /// Every key and its value, at the top and in the sections.
    pub(crate) fn entries(&self) -> impl Iterator<Item = (&str, &Value<'a>)> {
        let root = self.root.get_ref();
        let sections = root.values().flat_map(items).filter_map(|item| item.get_ref().as_table());
        root.iter().chain(sections.flatten()).map(|(key, value)| (key.get_ref().as_ref(), value))
    }

    /// A fault at `offset`, in the value of `key`.
    pub(crate) fn bad_value(&self, key: &str, value: &Value, offset: usize) -> Fault {
        let written = excerpt(self.text.get(value.span()).unwrap_or_default());
        let remedy = (self.advice.remedy)(key, &written);
        let remedy = remedy.as_deref().unwrap_or("leave the key out to get its default");
        Fault::at(self.text, offset, format!("`{key}` cannot be {written}; {remedy}"))
    }

    /// Puts serde's complaint in the words of someone who writes TOML.
    fn explain(&self, error: &Error) -> Fault {
        let offset = error.span().map_or(0, |span| span.start);
        let complaint = error.message();
        let (found, expected) = complaint.rsplit_once(", expected ").unwrap_or((complaint, ""));
        let entry = self.entries().filter(|(_, value)| value.span().contains(&offset)).last();
        let message = if let Some(key) = found.strip_prefix(UNKNOWN_KEY) {
            match (self.advice.home)(key.trim_matches('`')) {
                Some(home) => format!("{key} is in the wrong place; move it {home}"),
                None => format!("unknown key {}; this section takes {expected}", excerpt(key)),
            }
        } else if let Some(key) = found.strip_prefix("missing field ") {
            format!("this section lacks {key}; add it")
        } else if let Some((key, value)) = entry {
            return self.bad_value(key, value, offset);
        } else {
            format!("{complaint}; correct this line")
        };
        Fault::at(self.text, offset, message)
    }
}

/// Whether `key` is one of the fields of `T`.
pub(crate) fn takes<T: DeserializeOwned>(key: &str) -> bool {
    let is_bare = !key.is_empty() && key.chars().all(|c| c.is_ascii_alphanumeric() || c == '-');
    is_bare && !toml::from_str::<T>(&format!("{key} = 0")).is_err_and(|e| is_unknown_key(&e))
}

/// A list's items, or a single value as a list of one.
pub(crate) fn items<'v, 'a>(value: &'v Value<'a>) -> &'v [Value<'a>] {
    value.get_ref().as_array().map_or(std::slice::from_ref(value), |array| array)
}

fn is_unknown_key(error: &Error) -> bool {
    error.message().starts_with(UNKNOWN_KEY)
}

fn syntax_fault(text: &str, error: &Error, advice: Advice) -> Fault {
    let offset = error.span().map_or(0, |span| span.start).min(text.trim_end().len());
    let mut fault = Fault::at(text, offset, String::new());
    let line = fault.line.and_then(|line| text.lines().nth(line - 1)).unwrap_or_default();
    let setting = line.split('#').next().unwrap_or_default();
    let for_its_key = || {
        let (key, value) = setting.split_once('=')?;
        (advice.remedy)(key.trim(), value.trim())
    };
    // Curly quotes and no-break spaces come with pasted text, and look right on the screen.
    let remedy = match setting.chars().find(|c| !c.is_ascii()) {
        Some(char::REPLACEMENT_CHARACTER) => "save the file as UTF-8".to_owned(),
        Some(c) => format!("retype the character U+{:04X} in plain ASCII", u32::from(c)),
        None if setting.starts_with("```") => "remove this line, which is Markdown".to_owned(),
        None if error.message().starts_with("duplicate") => "write it once".to_owned(),
        None if error.message().contains("comma") => "put a comma between items".to_owned(),
        None if error.message().contains("unclosed") => "close each bracket and quote".to_owned(),
        None if setting.contains(';') || setting.contains("//") => {
            "end the line after the value, and begin a comment with #".to_owned()
        }
        None => for_its_key().unwrap_or("write key = value, with text in quotes".to_owned()),
    };
    // The parser takes a range such as 2-3 for a date.
    let cause = Some(error.message()).filter(|cause| !cause.starts_with("invalid date"));
    let cause = cause.map(|cause| format!(" ({cause})")).unwrap_or_default();
    fault.message = format!("`{}` is not TOML{cause}; {remedy}", excerpt(line));
    fault
}
