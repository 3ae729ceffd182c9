//! Reads a node's configuration file, and lab files.
//!
//! Bytes become text (`text`), text becomes a `document` and then `settings`, and the settings
//! are held against each other (`rules`). Each step reports a fault with its line, and `advice`
//! adds the remedy. A lab file takes the same first two steps, and then those in `lab`.
//!
//! ```
//! let config = config::parse(b"[policy]\npackets = 5")?;
//! assert_eq!(config.policy.packets, 5);
//!
//! let fault = config::parse(b"[policy]\npackets = 0").unwrap_err();
//! assert_eq!(fault.line, Some(2));
//! # Ok::<(), config::Fault>(())
//! ```

#![forbid(unsafe_code)]

mod advice;
mod document;
mod lab;
mod rules;
mod settings;
mod text;

use std::fs::File;
use std::io::{ErrorKind, Read};
use std::path::Path;

use control::config::{Config, PortConfig};
use diagnostics::UsageError;

use document::Document;
#[doc(hidden)]
pub use lab::scenario;
pub use lab::{LabFile, Routing, check_name};
pub use rules::warnings;

const MAX_FILE_LEN: usize = 1 << 20;

/// The settings in `file`, with default settings for those of `ports` that it does not name.
pub fn load(file: Option<&Path>, ports: &[String]) -> Result<Config, UsageError> {
    match file {
        Some(file) => read_file(file, |text| parse_with_ports(text, ports)),
        None => parse_with_ports("", ports).map_err(|fault| UsageError(fault.message)),
    }
}

/// The settings in a file's contents.
pub fn parse(bytes: &[u8]) -> Result<Config, Fault> {
    parse_with_ports(&text::decode(bytes)?, &[])
}

/// The text of a valid configuration file, as UTF-8 with LF line ends.
pub fn load_text(file: &Path) -> Result<String, UsageError> {
    read_file(file, |text| parse_with_ports(text, &[]).map(|_| text.to_owned()))
}

/// The lab that `file` describes.
pub fn load_lab(file: &Path) -> Result<LabFile, UsageError> {
    read_file(file, LabFile::parse)
}

/// The lab that a file's contents describe.
pub fn parse_lab(bytes: &[u8]) -> Result<LabFile, Fault> {
    LabFile::parse(&text::decode(bytes)?)
}

/// The text of a configuration with `offload = true`, and otherwise as it was.
pub fn with_offload(text: &str) -> Result<String, Fault> {
    let document = Document::parse(text, advice::CONFIGURATION)?;
    Ok(match document.root.get_ref().get("offload").map(|value| value.span()) {
        Some(value) => format!("{}true{}", &text[..value.start], &text[value.end..]),
        None => format!("offload = true\n{text}"),
    })
}

/// What is wrong with a file, and what to do about it.
#[derive(Debug, thiserror::Error)]
#[error("{message}")]
pub struct Fault {
    /// Counted from 1; `None` when the fault is on the command line.
    pub line: Option<usize>,
    pub message: String,
}

impl Fault {
    /// A fault on the line that holds the byte at `offset`.
    fn at(text: &str, offset: usize, message: String) -> Self {
        let breaks = text.bytes().take(offset).filter(|&byte| byte == b'\n').count();
        Self { line: Some(breaks + 1), message }
    }
}

fn parse_with_ports(text: &str, ports: &[String]) -> Result<Config, Fault> {
    let document = Document::parse(text, advice::CONFIGURATION)?;
    let mut config = document.settings()?;
    for name in ports {
        if !config.ports.iter().any(|port| port.name == *name) {
            config.ports.push(PortConfig::named(name));
        }
    }
    rules::check(&config)
        .map_err(|violation| document.fault(&violation.path, violation.message))?;
    Ok(config)
}

/// Gives `parse` the text of a file, however it was saved, and adds the path to any fault.
fn read_file<T>(
    path: &Path,
    parse: impl FnOnce(&str) -> Result<T, Fault>,
) -> Result<T, UsageError> {
    text::decode(&read(path)?).and_then(|text| parse(&text)).map_err(|fault| {
        UsageError(match fault.line {
            Some(line) => format!("{}:{line}: {fault}", path.display()),
            None => fault.message,
        })
    })
}

fn read(path: &Path) -> Result<Vec<u8>, UsageError> {
    let mut bytes = Vec::new();
    let limit = MAX_FILE_LEN as u64 + 1;
    let problem = match File::open(path).and_then(|file| file.take(limit).read_to_end(&mut bytes)) {
        Ok(0..=MAX_FILE_LEN) => return Ok(bytes),
        Ok(_) => "larger than the 1 MiB that such a file may be; check the path".to_owned(),
        Err(error) => match error.kind() {
            ErrorKind::NotFound => "no such file; check the path".to_owned(),
            ErrorKind::IsADirectory => "this is a directory; name a file in it".to_owned(),
            ErrorKind::PermissionDenied => "permission denied; let this user read it".to_owned(),
            _ => format!("{error}; check the path"),
        },
    };
    Err(UsageError(format!("{}: {problem}", path.display())))
}
