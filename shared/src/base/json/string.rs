//! JSON strings: reading their escapes, and writing them as JavaScript does.

use std::borrow::Cow;
use std::fmt::Write;

/// A stretch of a string's content.
enum Piece<'a> {
    Unescaped(&'a str),
    Escaped(char),
    LoneSurrogate(u16),
}

fn content(quoted: &str) -> Option<&str> {
    quoted.strip_prefix('"')?.strip_suffix('"')
}

/// Splits a leading `\uXXXX` from the rest.
fn code_unit(text: &str) -> Option<(u16, &str)> {
    let (digits, rest) = text.strip_prefix("\\u")?.split_at_checked(4)?;
    Some((u16::from_str_radix(digits, 16).ok()?, rest))
}

fn first_piece(text: &str) -> Option<(Piece<'_>, &str)> {
    let Some(escape) = text.strip_prefix('\\') else {
        let (unescaped, rest) = text.split_at(text.find('\\').unwrap_or(text.len()));
        return (!text.is_empty()).then_some((Piece::Unescaped(unescaped), rest));
    };
    if let Some((unit, rest)) = code_unit(text) {
        if let Some(character) = char::from_u32(unit.into()) {
            return Some((Piece::Escaped(character), rest));
        }
        let pair = code_unit(rest).and_then(|(low, rest)| Some((char::decode_utf16([unit, low]).next()?.ok()?, rest)));
        return Some(pair.map_or((Piece::LoneSurrogate(unit), rest), |(whole, rest)| (Piece::Escaped(whole), rest)));
    }
    let mut rest = escape.chars();
    let character = match rest.next()? {
        'b' => '\u{8}',
        'f' => '\u{c}',
        'n' => '\n',
        'r' => '\r',
        't' => '\t',
        itself => itself,
    };
    Some((Piece::Escaped(character), rest.as_str()))
}

fn pieces(mut content: &str) -> impl Iterator<Item = Piece<'_>> {
    std::iter::from_fn(move || {
        let (piece, rest) = first_piece(content)?;
        content = rest;
        Some(piece)
    })
}

/// A string's content, or any other value as written. A lone surrogate becomes U+FFFD, as when Node encodes it.
pub(crate) fn plain_text(value: &str) -> Cow<'_, str> {
    let Some(content) = content(value) else { return Cow::Borrowed(value) };
    if !content.contains('\\') {
        return Cow::Borrowed(content);
    }
    let mut text = String::with_capacity(content.len());
    for piece in pieces(content) {
        match piece {
            Piece::Unescaped(stretch) => text.push_str(stretch),
            Piece::Escaped(character) => text.push(character),
            Piece::LoneSurrogate(_) => text.push(char::REPLACEMENT_CHARACTER),
        }
    }
    Cow::Owned(text)
}

pub(super) fn push_code_unit(out: &mut String, unit: u16) {
    let _ = write!(out, "\\u{unit:04x}");
}

fn push_character(out: &mut String, character: char) {
    match character {
        '"' => out.push_str("\\\""),
        '\\' => out.push_str("\\\\"),
        '\u{8}' => out.push_str("\\b"),
        '\u{c}' => out.push_str("\\f"),
        '\n' => out.push_str("\\n"),
        '\r' => out.push_str("\\r"),
        '\t' => out.push_str("\\t"),
        '\0'..' ' => push_code_unit(out, character as u16),
        _ => out.push(character),
    }
}

/// Appends `text` as the inside of a JSON string.
pub(crate) fn push_escaped(out: &mut String, text: &str) {
    if text.bytes().any(|byte| byte < b' ' || byte == b'"' || byte == b'\\') {
        text.chars().for_each(|character| push_character(out, character));
    } else {
        out.push_str(text);
    }
}

/// `text` as a JSON string.
pub(crate) fn quote(text: &str) -> String {
    let mut quoted = String::with_capacity(text.len() + 2);
    quoted.push('"');
    push_escaped(&mut quoted, text);
    quoted.push('"');
    quoted
}

/// Appends a JSON string with only the escapes that JavaScript writes.
pub(super) fn push_javascript_string(out: &mut String, quoted: &str) {
    out.push('"');
    for piece in pieces(content(quoted).unwrap_or_default()) {
        match piece {
            Piece::Unescaped(stretch) => out.push_str(stretch),
            Piece::Escaped(character) => push_character(out, character),
            Piece::LoneSurrogate(unit) => push_code_unit(out, unit),
        }
    }
    out.push('"');
}
