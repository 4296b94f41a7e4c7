//! The one place where bytes from people become text.

use std::borrow::Cow;

/// Why some bytes are not text.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum TextError {
    #[error("byte {offset} (0x{byte:02X}) is not valid UTF-8; save or send the text as UTF-8")]
    NotUtf8 { offset: usize, byte: u8 },
    #[error("the text looks like UTF-16 but is broken at byte {offset}; save or send it as UTF-8")]
    BrokenUtf16 { offset: usize },
    #[error("the text is UTF-32; save or send it as UTF-8")]
    Utf32,
}

/// Reads UTF-8 or UTF-16, with or without a byte-order mark.
pub fn decode(bytes: &[u8]) -> Result<Cow<'_, str>, TextError> {
    match bytes {
        [0xEF, 0xBB, 0xBF, ..] => utf8(bytes, 3),
        [0xFF, 0xFE, 0, 0, ..] | [0, 0, 0xFE, 0xFF, ..] | [1..=0x7F, 0, 0, 0, ..] | [0, 0, 0, 1..=0x7F, ..] => {
            Err(TextError::Utf32)
        }
        [0xFF, 0xFE, ..] => utf16(bytes, 2, u16::from_le_bytes),
        [0xFE, 0xFF, ..] => utf16(bytes, 2, u16::from_be_bytes),
        // JSON, TOML and HTTP all begin with an ASCII character, so a NUL beside it gives UTF-16 away.
        [1..=0x7F, 0, ..] => utf16(bytes, 0, u16::from_le_bytes),
        [0, 1..=0x7F, ..] => utf16(bytes, 0, u16::from_be_bytes),
        _ => utf8(bytes, 0),
    }
}

fn utf8(bytes: &[u8], start: usize) -> Result<Cow<'_, str>, TextError> {
    str::from_utf8(&bytes[start..]).map(Cow::Borrowed).map_err(|error| {
        let offset = start + error.valid_up_to();
        TextError::NotUtf8 { offset, byte: bytes[offset] }
    })
}

fn utf16(bytes: &[u8], start: usize, unit: fn([u8; 2]) -> u16) -> Result<Cow<'_, str>, TextError> {
    let (pairs, odd_byte) = bytes[start..].as_chunks::<2>();
    let mut text = String::with_capacity(pairs.len());
    let mut offset = start;
    for character in char::decode_utf16(pairs.iter().copied().map(unit)) {
        let character = character.map_err(|_| TextError::BrokenUtf16 { offset })?;
        offset += 2 * character.len_utf16();
        text.push(character);
    }
    if odd_byte.is_empty() { Ok(Cow::Owned(text)) } else { Err(TextError::BrokenUtf16 { offset }) }
}

/// A truth value as either database may spell it.
pub fn boolean(text: &str) -> Option<bool> {
    match text.trim().to_lowercase().as_str() {
        "1" | "true" | "t" => Some(true),
        "0" | "false" | "f" => Some(false),
        _ => None,
    }
}

/// The name that a mistyped one was probably meant to be.
pub fn nearest<'a>(typed: &str, names: impl IntoIterator<Item = &'a str>) -> Option<&'a str> {
    let distances =
        names.into_iter().map(|name| (strsim::damerau_levenshtein(&typed.to_lowercase(), &name.to_lowercase()), name));
    distances.min().filter(|(distance, _)| *distance <= typed.chars().count().div_ceil(3)).map(|(_, name)| name)
}

#[cfg(test)]
mod tests {
    use super::*;

    const TEXT: &str = "{\"note\": \"Оплата 支付 🎉\"}\r\n";

    #[test]
    fn every_encoding_that_editors_write_gives_the_same_text() {
        for marked in [TEXT.to_owned(), format!("\u{feff}{TEXT}")] {
            let utf16 = |unit: fn(u16) -> [u8; 2]| marked.encode_utf16().flat_map(unit).collect::<Vec<u8>>();
            for bytes in [marked.as_bytes().to_vec(), utf16(u16::to_le_bytes), utf16(u16::to_be_bytes)] {
                assert_eq!(decode(&bytes).unwrap(), TEXT);
            }
        }
        assert_eq!(decode(b"").unwrap(), "");
    }

    #[test]
    fn an_error_names_the_cause_and_the_place() {
        assert_eq!(decode(b"caf\xe9!"), Err(TextError::NotUtf8 { offset: 3, byte: 0xe9 }));
        assert_eq!(decode(b"\xef\xbb\xbfa\xd0"), Err(TextError::NotUtf8 { offset: 4, byte: 0xd0 }));
        assert_eq!(decode(b"\xff\xfea\0b"), Err(TextError::BrokenUtf16 { offset: 4 }));
        assert_eq!(decode(b"a\0\0\xd8b\0"), Err(TextError::BrokenUtf16 { offset: 2 }));
        assert_eq!(decode(b"\xff\xfe\0\0{\0\0\0"), Err(TextError::Utf32));
    }
}
