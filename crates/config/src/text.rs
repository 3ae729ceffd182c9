//! Turns a file into text, however its editor saved it.

use crate::Fault;

/// Bytes that are not Unicode become U+FFFD, which does no harm in a comment and is refused in
/// every key and value. So a legacy code page need not be guessed.
pub(crate) fn decode(bytes: &[u8]) -> Result<String, Fault> {
    let text = match utf16_order(bytes) {
        Some(order) => {
            let (units, odd_byte) = bytes.as_chunks();
            let units: Vec<u16> = units.iter().copied().map(order).collect();
            let text = String::from_utf16_lossy(&units);
            if !odd_byte.is_empty() {
                return Err(not_text(&text, text.len()));
            }
            text
        }
        None => String::from_utf8_lossy(bytes).into_owned(),
    };
    let text = text.trim_start_matches('\u{FEFF}').replace("\r\n", "\n").replace('\r', "\n");
    match text.find('\0') {
        Some(offset) => Err(not_text(&text, offset)),
        None => Ok(text),
    }
}

/// Without a byte-order mark, UTF-16 shows in the zero byte of each ASCII character.
fn utf16_order(bytes: &[u8]) -> Option<fn([u8; 2]) -> u16> {
    match bytes {
        [0xFF, 0xFE, ..] | [1..=0x7F, 0, ..] => Some(u16::from_le_bytes),
        [0xFE, 0xFF, ..] | [0, 1..=0x7F, ..] => Some(u16::from_be_bytes),
        _ => None,
    }
}

fn not_text(text: &str, offset: usize) -> Fault {
    let message = "this is not UTF-8 or UTF-16 text; check the path, or save the file as UTF-8";
    Fault::at(text, offset, message.to_owned())
}

/// Enough of the user's text to recognise it, on one line.
pub(crate) fn excerpt(text: &str) -> String {
    let text = text.trim();
    let start: String = text.chars().take_while(|&c| c != '\n').take(48).collect();
    if start.len() < text.len() { start + "..." } else { start }
}
