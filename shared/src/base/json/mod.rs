//! JSON handled as text, so that key order and digits stay as they were sent.
//!
//! Every function expects well-formed JSON. On anything else the result means nothing, but none panics or recurses.

pub(crate) mod digits;
mod indent;
mod node;
mod number;
mod rewrite;
mod scan;
mod string;
mod styles;
#[cfg(test)]
pub(crate) mod tests;

use std::borrow::Cow;

pub use indent::{Piece, indented};
pub(crate) use node::Node;
pub(crate) use number::Decimal;
use rewrite::Style;
use scan::{Kind, Tokens};
pub(crate) use scan::{elements, lookup, member, members, set_member};
pub(crate) use string::{plain_text, push_escaped, quote};
pub(crate) use styles::{distinct, escaping, flattened, put_member, remove_member, sorted, spaced, well_formed};

/// Objects and arrays are nested beyond the limit.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("objects and arrays are nested more than {max_depth} levels deep; flatten them")]
pub struct TooDeep {
    pub max_depth: usize,
}

/// Drops white space and nothing else. `{}` has depth 1.
pub fn minify(json: &str, max_depth: usize) -> Result<String, TooDeep> {
    let mut minified = String::with_capacity(json.len());
    let mut depth = 0_usize;
    let mut copied = 0;
    for token in Tokens::new(json) {
        match token.kind {
            Kind::OpenObject | Kind::OpenArray if depth == max_depth => return Err(TooDeep { max_depth }),
            Kind::OpenObject | Kind::OpenArray => depth += 1,
            Kind::CloseObject | Kind::CloseArray => depth = depth.saturating_sub(1),
            Kind::Space => {
                minified.push_str(&json[copied..token.start]);
                copied = token.end;
            }
            _ => {}
        }
    }
    minified.push_str(&json[copied..]);
    Ok(minified)
}

/// Whether two texts hold one value, whatever their key order, escapes and spelling of numbers.
pub fn same_value(a: &str, b: &str) -> bool {
    a == b || canonical(a) == canonical(b)
}

/// One text for each value, for comparing. It is not JSON to send on.
pub fn canonical(json: &str) -> String {
    rewrite::rewrite(json, Style::Canonical)
}

/// The bytes that JavaScript's parse and stringify would give, except that a number which a double cannot carry keeps
/// its digits.
pub fn javascript_form(json: &str) -> Cow<'_, str> {
    if rewrite::is_javascript_form(json) {
        Cow::Borrowed(json)
    } else {
        Cow::Owned(rewrite::rewrite(json, Style::JavaScript))
    }
}
