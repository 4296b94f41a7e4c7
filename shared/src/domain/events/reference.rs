//! References: the texts that people search for an event by.

use std::borrow::Cow;
use std::sync::Arc;

use serde_json::value::RawValue;
use xxhash_rust::xxh3::xxh3_64;

use crate::base::json;
use crate::domain::input::Invalid;

const MOST: usize = 10;
const LONGEST: usize = 256;

/// All that the index holds of a reference.
pub fn hash(reference: &str) -> u64 {
    xxh3_64(reference.trim().as_bytes())
}

/// A string's text, or a number's digits as written.
fn text_of(value: &str) -> Option<Cow<'_, str>> {
    let is_scalar = value.starts_with(|first: char| matches!(first, '"' | '-' | '0'..='9'));
    is_scalar.then(|| json::plain_text(value)).filter(|text| !text.trim().is_empty() && text.chars().count() <= LONGEST)
}

/// Gives them as a JSON array of strings, if there are any.
pub fn check(given: &[&RawValue]) -> Result<Option<Arc<str>>, Invalid> {
    if given.len() > MOST {
        return Err(Invalid::new("references", format!("may hold at most {MOST}")));
    }
    let texts = given.iter().enumerate().map(|(index, value)| {
        let wrong = || {
            Invalid::new(
                format!("references[{index}]"),
                format!("must be a number, or a text of 1 to {LONGEST} characters"),
            )
        };
        text_of(value.get()).map(|text| json::quote(text.trim())).ok_or_else(wrong)
    });
    let texts = texts.collect::<Result<Vec<_>, _>>()?;
    Ok((!texts.is_empty()).then(|| format!("[{}]", texts.join(",")).into()))
}

/// `own` is what `check` gave.
pub fn own(own: Option<&str>) -> impl Iterator<Item = Cow<'_, str>> {
    json::elements(own.unwrap_or_default()).map(json::plain_text)
}

/// Visits the values at `paths`. Reads the data once, as every publish does this.
pub fn each_in_data(data: &str, paths: &[String], mut visit: impl FnMut(&str)) {
    for (key, value) in json::members(if paths.is_empty() { "" } else { data }) {
        let key = json::plain_text(key);
        let rests = paths.iter().filter_map(|path| path.strip_prefix(&*key));
        let found =
            rests.filter_map(
                |rest| if rest.is_empty() { Some(value) } else { json::lookup(value, rest.strip_prefix('.')?) },
            );
        found.filter_map(text_of).for_each(|text| visit(&text));
    }
}
