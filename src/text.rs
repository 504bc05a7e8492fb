//! Text from outside: files as editors save them, and values on their way to a terminal.

use anyhow::{Context, Result, bail};

/// UTF-8, or UTF-16 with a byte-order mark. Anything else is refused, since a guess could change a
/// path or a string in a query.
pub(crate) fn decode(bytes: Vec<u8>) -> Result<String> {
    let utf16 = |unit: fn([u8; 2]) -> u16| {
        let (units, odd) = bytes[2..].as_chunks();
        let text = String::from_utf16(&units.iter().copied().map(unit).collect::<Vec<_>>()).ok();
        text.filter(|_| odd.is_empty()).context("the text is not valid UTF-16")
    };
    let text = match bytes[..] {
        [0xff, 0xfe, ..] => utf16(u16::from_le_bytes)?,
        [0xfe, 0xff, ..] => utf16(u16::from_be_bytes)?,
        _ => String::from_utf8(bytes).or_else(|error| {
            let good = &error.as_bytes()[..error.utf8_error().valid_up_to()];
            bail!(
                "line {} is not UTF-8; save the file as UTF-8",
                good.split(|byte| *byte == b'\n').count()
            )
        })?,
    };
    if text.contains('\0') {
        bail!("the text holds NUL bytes; save the file as UTF-8");
    }
    Ok(text.strip_prefix('\u{feff}').map(String::from).unwrap_or(text))
}

/// A key or a value with its control characters spelled out, so that it cannot drive the terminal.
pub(crate) fn printable(text: &str) -> String {
    text.chars()
        .map(|c| if c.is_control() { c.escape_debug().to_string() } else { c.to_string() })
        .collect()
}
