//! The rewriter never panics, and never changes what serde_json reads.

#![no_main]

use payhook_shared::json::{self, Piece};
use serde_json::Value;

/// Numbers may be spelled otherwise; the property tests compare their exact values.
fn same(a: &Value, b: &Value) -> bool {
    match (a, b) {
        (Value::Number(a), Value::Number(b)) => a.as_f64() == b.as_f64(),
        (Value::Array(a), Value::Array(b)) => a.len() == b.len() && a.iter().zip(b).all(|(a, b)| same(a, b)),
        (Value::Object(a), Value::Object(b)) => {
            a.len() == b.len() && a.iter().all(|(key, a)| b.get(key).is_some_and(|b| same(a, b)))
        }
        _ => a == b,
    }
}

libfuzzer_sys::fuzz_target!(|text: &str| {
    let (rewritten, minified) = (json::javascript_form(text), json::minify(text, usize::MAX).unwrap());
    let indented: String = json::indented(text).iter().map(Piece::text).collect();
    // serde_json gives keys of its own a meaning.
    let Some(value) = serde_json::from_str(text).ok().filter(|_| !text.contains("serde_json")) else { return };
    for form in [&*rewritten, &minified, &indented] {
        assert!(same(&value, &serde_json::from_str(form).unwrap()) && json::same_value(text, form));
    }
    assert_eq!(json::javascript_form(&rewritten), rewritten);
});
