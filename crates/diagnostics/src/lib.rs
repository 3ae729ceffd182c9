//! What every crate needs to tell a person about a problem.
//!
//! ```
//! assert_eq!(diagnostics::printable("eth1\n"), r"eth1\n");
//! ```

#![forbid(unsafe_code)]

/// A mistake in what the user asked for or configured, as opposed to a failure in carrying it out.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct UsageError(pub String);

/// Escapes control characters, so that foreign text can neither break a line nor drive a terminal.
pub fn printable(text: &str) -> String {
    let escape =
        |c: char| if c.is_control() { c.escape_default().collect() } else { c.to_string() };
    text.chars().map(escape).collect()
}
