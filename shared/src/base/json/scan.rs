//! Finds tokens, members and paths in JSON text without building a tree.

use std::ops::Range;

use super::string::{plain_text, quote};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Kind {
    OpenObject,
    CloseObject,
    OpenArray,
    CloseArray,
    Comma,
    Colon,
    Space,
    String,
    EscapedString,
    Number,
    /// `true`, `false` or `null`.
    Word,
}

#[derive(Debug, Clone, Copy)]
pub(super) struct Token {
    pub kind: Kind,
    pub start: usize,
    pub end: usize,
}

/// Every token begins and ends beside an ASCII byte, so its range can always slice the text.
pub(super) struct Tokens<'a> {
    bytes: &'a [u8],
    at: usize,
}

impl<'a> Tokens<'a> {
    pub fn new(json: &'a str) -> Self {
        Self { bytes: json.as_bytes(), at: 0 }
    }

    fn skip_while(&mut self, belongs: impl Fn(u8) -> bool) {
        while self.bytes.get(self.at).is_some_and(|&byte| belongs(byte)) {
            self.at += 1;
        }
    }

    fn finish_string(&mut self) -> Kind {
        let mut kind = Kind::String;
        while let Some(found) = self.bytes.get(self.at..).and_then(|rest| memchr::memchr2(b'"', b'\\', rest)) {
            self.at += found + 1;
            if self.bytes[self.at - 1] == b'"' {
                return kind;
            }
            kind = Kind::EscapedString;
            self.at += 1;
        }
        self.at = self.bytes.len();
        kind
    }

    /// The next whole value or key, or `None` where the enclosing object or array ends.
    fn next_value(&mut self) -> Option<Range<usize>> {
        let first = self.find(|token| !matches!(token.kind, Kind::Space | Kind::Comma | Kind::Colon))?;
        let mut depth = match first.kind {
            Kind::CloseObject | Kind::CloseArray => return None,
            Kind::OpenObject | Kind::OpenArray => 1_usize,
            _ => 0,
        };
        while depth > 0 {
            match self.next()?.kind {
                Kind::OpenObject | Kind::OpenArray => depth += 1,
                Kind::CloseObject | Kind::CloseArray => depth -= 1,
                _ => {}
            }
        }
        Some(first.start..self.at)
    }
}

impl Iterator for Tokens<'_> {
    type Item = Token;

    #[inline]
    fn next(&mut self) -> Option<Token> {
        let start = self.at;
        let first = *self.bytes.get(start)?;
        self.at += 1;
        let kind = match first {
            b'{' => Kind::OpenObject,
            b'}' => Kind::CloseObject,
            b'[' => Kind::OpenArray,
            b']' => Kind::CloseArray,
            b',' => Kind::Comma,
            b':' => Kind::Colon,
            b'"' => self.finish_string(),
            _ if first.is_ascii_whitespace() => {
                self.skip_while(|byte| byte.is_ascii_whitespace());
                Kind::Space
            }
            _ => {
                self.skip_while(|byte| !matches!(byte, b',' | b'}' | b']') && !byte.is_ascii_whitespace());
                if first == b'-' || first.is_ascii_digit() { Kind::Number } else { Kind::Word }
            }
        };
        Some(Token { kind, start, end: self.at })
    }
}

/// What stands directly inside `json`, if it opens with `opening`. An object gives keys and values in turn.
fn children(json: &str, opening: Kind) -> impl Iterator<Item = &str> {
    let mut tokens = Tokens::new(json);
    let opens = tokens.find(|token| token.kind != Kind::Space).is_some_and(|token| token.kind == opening);
    std::iter::from_fn(move || if opens { tokens.next_value().map(|range| &json[range]) } else { None })
}

/// An object's keys (quoted) and values as written; nothing for any other value.
pub(crate) fn members(object: &str) -> impl Iterator<Item = (&str, &str)> {
    let mut children = children(object, Kind::OpenObject);
    std::iter::from_fn(move || Some((children.next()?, children.next()?)))
}

/// An array's elements as written; nothing for any other value.
pub(crate) fn elements(array: &str) -> impl Iterator<Item = &str> {
    children(array, Kind::OpenArray)
}

/// Of repeated keys the last counts, as it does in receivers' parsers.
pub(crate) fn member<'a>(object: &'a str, name: &str) -> Option<&'a str> {
    members(object).filter(|(key, _)| plain_text(key) == name).last().map(|(_, value)| value)
}

/// The value at a dotted path, in which a number picks an array's element. The empty path is the whole.
pub(crate) fn lookup<'a>(json: &'a str, path: &str) -> Option<&'a str> {
    if path.is_empty() {
        return Some(json);
    }
    path.split('.').try_fold(json, |value, step| {
        if value.starts_with('[') { elements(value).nth(step.parse().ok()?) } else { member(value, step) }
    })
}

/// Replaces or appends the member `name` of the object at `path` in minified JSON. Without such an object, does nothing.
pub(crate) fn set_member(json: &mut String, path: &str, name: &str, value: &str) {
    let Some(object) = lookup(json, path).filter(|found| found.starts_with('{') && found.ends_with('}')) else {
        return;
    };
    let offset_of = |part: &str| part.as_ptr().addr() - json.as_ptr().addr();
    if let Some(old) = member(object, name) {
        let start = offset_of(old);
        json.replace_range(start..start + old.len(), value);
    } else {
        let comma = if object == "{}" { "" } else { "," };
        let closing = offset_of(object) + object.len() - 1;
        json.insert_str(closing, &format!("{comma}{}:{value}", quote(name)));
    }
}
