//! JSON as other languages write it, and changes to its members.

use super::rewrite::{Style, rewrite};
use super::scan::{Kind, Tokens, elements, lookup, member, members, set_member};
use super::string::{plain_text, push_code_unit, quote};

/// Keys in byte order at every depth.
pub(crate) fn sorted(json: &str) -> String {
    rewrite(json, Style::Sorted)
}

/// A repeated key keeps its first place and its last value.
pub(crate) fn distinct(json: &str) -> String {
    rewrite(json, Style::Distinct)
}

/// Escapes the characters of strings that `picks`: a slash as `\/`, and any other as `\uXXXX`.
pub(crate) fn escaping(json: &str, picks: impl Fn(char) -> bool) -> String {
    let mut out = String::with_capacity(json.len());
    for token in Tokens::new(json) {
        let text = &json[token.start..token.end];
        if !matches!(token.kind, Kind::String | Kind::EscapedString) {
            out.push_str(text);
            continue;
        }
        let mut is_escaped = false;
        for character in text.chars() {
            let is_syntax = is_escaped || character.is_ascii_alphanumeric() || matches!(character, '"' | '\\');
            match character {
                _ if is_syntax || !picks(character) => out.push(character),
                '/' => out.push_str("\\/"),
                _ => character.encode_utf16(&mut [0; 2]).iter().for_each(|unit| push_code_unit(&mut out, *unit)),
            }
            is_escaped = character == '\\' && !is_escaped;
        }
    }
    out
}

/// With U+FFFD for each lone surrogate, which parsers refuse.
pub(crate) fn well_formed(json: &str) -> String {
    let pieces = Tokens::new(json).map(|token| match (token.kind, &json[token.start..token.end]) {
        (Kind::EscapedString, text) => quote(&plain_text(text)),
        (_, text) => text.to_owned(),
    });
    pieces.collect()
}

/// With a space after each comma and colon.
pub(crate) fn spaced(json: &str) -> String {
    let tokens = Tokens::new(json).filter(|token| token.kind != Kind::Space);
    let after = |kind| if matches!(kind, Kind::Comma | Kind::Colon) { " " } else { "" };
    tokens.flat_map(|token| [&json[token.start..token.end], after(token.kind)]).collect()
}

/// One level of members, each named by its path. `spell` writes a step after the first, and is told whether it is an
/// index. `None` beyond `most_bytes`.
pub(crate) fn flattened(json: &str, spell: impl Fn(&str, bool) -> String, most_bytes: usize) -> Option<String> {
    let (mut flat, mut bytes, mut pending) = (Vec::new(), 0, vec![(None::<String>, json)]);
    while let Some((path, value)) = pending.pop() {
        if !value.starts_with(['{', '[']) {
            flat.push(format!("{}:{value}", quote(&path.unwrap_or_default())));
            continue;
        }
        let (first, named) = (pending.len(), members(value).map(|(key, value)| (plain_text(key).into_owned(), value)));
        for (step, inner) in named.chain(elements(value).enumerate().map(|(index, item)| (index.to_string(), item))) {
            let path =
                path.as_ref().map_or_else(|| step.clone(), |path| path.clone() + &spell(&step, value.starts_with('[')));
            bytes = Some(bytes + path.len()).filter(|bytes| *bytes <= most_bytes)?;
            pending.push((Some(path), inner));
        }
        pending[first..].reverse();
    }
    Some(format!("{{{}}}", flat.join(",")))
}

/// Drops the member `name` of the object at `path`, if there is one.
pub(crate) fn remove_member(json: &mut String, path: &str, name: &str) {
    let Some(object) = lookup(json, path).filter(|object| member(object, name).is_some()) else { return };
    let kept = members(object).filter(|(key, _)| plain_text(key) != name).map(|(key, value)| format!("{key}:{value}"));
    let (start, rest) = (object.as_ptr().addr() - json.as_ptr().addr(), kept.collect::<Vec<_>>().join(","));
    json.replace_range(start..start + object.len(), &format!("{{{rest}}}"));
}

/// As `set_member`, making the objects on the way that are absent or null. False if something else is in the way.
pub(crate) fn put_member(json: &mut String, path: &str, name: &str, value: &str) -> bool {
    match lookup(json, path).filter(|found| *found != "null").map(|found| found.starts_with('{')) {
        Some(true) => set_member(json, path, name, value),
        None if !path.is_empty() => {
            let (parent, last) = path.rsplit_once('.').unwrap_or(("", path));
            return put_member(json, parent, last, &format!("{{{}:{value}}}", quote(name)));
        }
        _ => return false,
    }
    true
}
