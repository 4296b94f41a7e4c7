//! Writes JSON again with one spelling of each string and number, and one order of keys.

use std::fmt::Write;

use indexmap::IndexMap;

use super::number::{Decimal, javascript_number};
use super::scan::{Kind, Tokens};
use super::string::{plain_text, push_javascript_string};

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Style {
    JavaScript,
    /// Equal values give equal text. Only for comparing.
    Canonical,
    /// With these two, numbers keep their digits.
    Sorted,
    Distinct,
}

/// Where JavaScript puts a quoted key: array indexes first, ascending, then all others as they came.
fn javascript_rank(key: &str) -> u32 {
    match key.as_bytes() {
        b"\"0\"" => 0,
        [b'"', b'1'..=b'9', ..] => key.trim_matches('"').parse().unwrap_or(u32::MAX),
        _ => u32::MAX,
    }
}

/// Whether JavaScript would keep an object's keys, all of them and in this order. May reorder `keys`.
fn javascript_keeps(keys: &mut [&str]) -> bool {
    if !keys.is_sorted_by_key(|key| javascript_rank(key)) {
        return false;
    }
    // Lengths settle most comparisons without reading the keys.
    keys.sort_unstable_by_key(|key| (key.len(), *key));
    keys.windows(2).all(|pair| pair[0] != pair[1])
}

/// One scan, with no copy of the text.
pub(super) fn is_javascript_form(json: &str) -> bool {
    let mut keys = Vec::with_capacity(64);
    let mut first_keys = Vec::new();
    let mut respelled = String::new();
    let mut previous = "";
    for token in Tokens::new(json) {
        let text = &json[token.start..token.end];
        match token.kind {
            Kind::Space => return false,
            Kind::OpenObject => first_keys.push(keys.len()),
            Kind::Colon => keys.push(previous),
            Kind::CloseObject => {
                let first = first_keys.pop().unwrap_or(0);
                if !javascript_keeps(&mut keys[first..]) {
                    return false;
                }
                keys.truncate(first);
            }
            Kind::Number if javascript_number(text, &mut ryu_js::Buffer::new()) != text => return false,
            Kind::EscapedString => {
                respelled.clear();
                push_javascript_string(&mut respelled, text);
                if respelled != text {
                    return false;
                }
            }
            _ => {}
        }
        previous = text;
    }
    true
}

/// Where a member's key stands in the output. Its value runs from after the colon to the next member's comma.
struct Key {
    start: usize,
    colon: usize,
}

pub(super) fn rewrite(json: &str, style: Style) -> String {
    let mut out = String::with_capacity(json.len());
    let mut keys = Vec::new();
    let mut first_keys = Vec::new();
    let mut previous_start = 0;
    for token in Tokens::new(json).filter(|token| token.kind != Kind::Space) {
        let text = &json[token.start..token.end];
        match token.kind {
            Kind::OpenObject => first_keys.push(keys.len()),
            Kind::Colon => keys.push(Key { start: previous_start, colon: out.len() }),
            Kind::CloseObject => {
                let first = first_keys.pop().unwrap_or(0);
                arrange_members(&mut out, &keys[first..], style);
                keys.truncate(first);
            }
            _ => {}
        }
        previous_start = out.len();
        match (token.kind, style) {
            (Kind::EscapedString, _) if style != Style::Distinct => push_javascript_string(&mut out, text),
            (Kind::Number, Style::JavaScript) => out.push_str(javascript_number(text, &mut ryu_js::Buffer::new())),
            (Kind::Number, Style::Canonical) => match Decimal::parse(text) {
                Some(number) => drop(write!(out, "{number}")),
                None => out.push_str(text),
            },
            _ => out.push_str(text),
        }
    }
    out
}

/// Orders the members of the object that `out` ends in. A repeated key keeps its first place and its last value.
fn arrange_members(out: &mut String, keys: &[Key], style: Style) {
    let [first, _, ..] = keys else { return };
    let name = |key: &Key| out.get(key.start..key.colon).unwrap_or_default();
    if style == Style::JavaScript && javascript_keeps(&mut keys.iter().map(name).collect::<Vec<_>>()) {
        return;
    }
    let ends = keys[1..].iter().map(|next| next.start.saturating_sub(1)).chain([out.len()]);
    let mut members: IndexMap<&str, &str> =
        keys.iter().zip(ends).map(|(key, end)| (name(key), out.get(key.start..end).unwrap_or_default())).collect();
    match style {
        Style::JavaScript => members.sort_by_cached_key(|name, _| javascript_rank(name)),
        Style::Canonical => members.sort_unstable_keys(),
        Style::Sorted => members.sort_by_cached_key(|name, _| plain_text(name).into_owned()),
        Style::Distinct => {}
    }
    let arranged = members.into_values().collect::<Vec<_>>().join(",");
    out.truncate(out.floor_char_boundary(first.start));
    out.push_str(&arranged);
}
