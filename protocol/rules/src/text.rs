//! Text at the edges: decoding what people saved, and making any bytes safe to show.

use std::fmt::Write;

/// Decodes UTF-8, or UTF-16 with a byte-order mark, and turns every line ending into `\n`.
pub fn decode(bytes: &[u8]) -> Option<String> {
    let utf16 = |rest: &[u8], unit: fn([u8; 2]) -> u16| {
        let (pairs, odd) = rest.as_chunks();
        let units: Vec<_> = pairs.iter().copied().map(unit).collect();
        String::from_utf16(&units).ok().filter(|_| odd.is_empty())
    };
    let text = match bytes {
        [0xff, 0xfe, rest @ ..] => utf16(rest, u16::from_le_bytes)?,
        [0xfe, 0xff, rest @ ..] => utf16(rest, u16::from_be_bytes)?,
        _ => String::from_utf8(bytes.to_vec()).ok()?,
    };
    let text = text
        .trim_start_matches('\u{feff}')
        .replace("\r\n", "\n")
        .replace('\r', "\n");
    (!text.contains('\0')).then_some(text)
}

/// Whether a terminal might act on `c` instead of showing it.
fn steers(c: char) -> bool {
    c.is_control()
        || matches!(c, '\u{61c}' | '\u{200e}' | '\u{200f}' | '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}

/// Shows a name on one line. Different names never look the same because of the escapes.
pub fn escape(bytes: &[u8]) -> String {
    let mut shown = String::new();
    for chunk in bytes.utf8_chunks() {
        for c in chunk.valid().chars() {
            if c == '\\' || steers(c) {
                shown.extend(c.escape_default());
            } else {
                shown.push(c);
            }
        }
        for byte in chunk.invalid() {
            let _ = write!(shown, "\\x{byte:02x}");
        }
    }
    shown
}

/// Shows a message that another program wrote, on one line of bounded length.
pub fn line(message: &str) -> String {
    message
        .chars()
        .take(1000)
        .map(|c| if steers(c) { ' ' } else { c })
        .collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn text_decodes_as_windows_saves_it() {
        let wide: Vec<u8> = "\u{feff}é\r\n"
            .encode_utf16()
            .flat_map(u16::to_le_bytes)
            .collect();
        assert_eq!(decode(&wide).unwrap(), "é\n");
        assert_eq!(decode("\u{feff}a\r\nb".as_bytes()).unwrap(), "a\nb");
        assert_eq!(decode(b"caf\xe9"), None);
    }

    #[test]
    fn names_cannot_steer_a_terminal() {
        assert_eq!(
            escape(b"a\n\x1b[2J\xff\\\xc3\xa9"),
            "a\\n\\u{1b}[2J\\xff\\\\é"
        );
    }
}
