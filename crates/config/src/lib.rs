//! Reads a node's configuration file.
//!
//! Bytes become text (`text`), text becomes settings (`document`), and the settings are held
//! against each other (`rules`). Each step reports a fault with its line.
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

mod document;
mod rules;
mod text;

use std::fs::File;
use std::io::{ErrorKind, Read};
use std::path::Path;

use control::config::{Config, PortConfig};
use diagnostics::UsageError;

use document::Document;

const MAX_FILE_LEN: usize = 1 << 20;

/// The settings in `file`, with default settings for those of `ports` that it does not name.
pub fn load(file: Option<&Path>, ports: &[String]) -> Result<Config, UsageError> {
    let bytes = file.map(read).transpose()?.unwrap_or_default();
    parse_with_ports(&bytes, ports).map_err(|fault| {
        UsageError(match (file, fault.line) {
            (Some(file), Some(line)) => format!("{}:{line}: {fault}", file.display()),
            _ => fault.message,
        })
    })
}

/// The settings in a file's contents.
pub fn parse(bytes: &[u8]) -> Result<Config, Fault> {
    parse_with_ports(bytes, &[])
}

/// What is wrong with a configuration, and what to do about it.
#[derive(Debug, thiserror::Error)]
#[error("{message}")]
pub struct Fault {
    /// Counted from 1; `None` when the fault is on the command line.
    pub line: Option<usize>,
    pub message: String,
}

impl Fault {
    fn at(text: &str, offset: usize, message: String) -> Self {
        let breaks = text.bytes().take(offset).filter(|&byte| byte == b'\n').count();
        Self { line: Some(breaks + 1), message }
    }
}

fn parse_with_ports(bytes: &[u8], ports: &[String]) -> Result<Config, Fault> {
    let text = text::decode(bytes)?;
    let document = Document::parse(&text)?;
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

fn read(path: &Path) -> Result<Vec<u8>, UsageError> {
    let mut bytes = Vec::new();
    let limit = MAX_FILE_LEN as u64 + 1;
    let problem = match File::open(path).and_then(|file| file.take(limit).read_to_end(&mut bytes)) {
        Ok(0..=MAX_FILE_LEN) => return Ok(bytes),
        Ok(_) => "larger than the 1 MiB that a configuration may be; check the path".to_owned(),
        Err(error) => match error.kind() {
            ErrorKind::NotFound => "no such file; check the path".to_owned(),
            ErrorKind::IsADirectory => "this is a directory; name a file in it".to_owned(),
            ErrorKind::PermissionDenied => "permission denied; let this user read it".to_owned(),
            _ => format!("{error}; check the path"),
        },
    };
    Err(UsageError(format!("{}: {problem}", path.display())))
}
