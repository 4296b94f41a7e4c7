use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use serde_json::Value;

use super::*;

pub(crate) fn seeded() -> ProptestConfig {
    ProptestConfig { cases: 500, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::default() }
}

fn number() -> impl Strategy<Value = String> {
    prop_oneof![
        "-?(0|[1-9][0-9]{0,3})(\\.[0-9]{1,3}0{0,2})?",
        "-?(0|[1-9][0-9]{0,22})(\\.0{0,8}[0-9]{1,19})?([eE][+-]?[0-9]{1,2})?"
    ]
}

fn string() -> impl Strategy<Value = String> {
    r#""([a-c +&%/=,:{}я支🎉]|\\[\\"/bfnrt]|\\u00[0-7][0-9a-fA-F]|\\uD83C\\udf89){0,6}""#
}

fn object_of(value: impl Strategy<Value = String>) -> impl Strategy<Value = String> {
    let key = prop_oneof![r#""([a-c]|\\u0061|[0-9]{1,2}|429496729[45])""#, string()];
    prop::collection::vec((key, " ?", value).prop_map(|(key, space, value)| format!("{key}:{space}{value}")), 0..6)
        .prop_map(|members| format!("{{{}}}", members.join(",")))
}

/// JSON objects as people write them: odd numbers and escapes, spaces, integer-like and repeated keys.
pub(crate) fn object() -> impl Strategy<Value = String> {
    let leaf = prop_oneof![number(), string(), "true|false|null"];
    object_of(leaf.prop_recursive(3, 24, 4, |inner| {
        let array = prop::collection::vec(inner.clone(), 0..4).prop_map(|items| format!("[{}]", items.join(", ")));
        prop_oneof![array, object_of(inner)]
    }))
}

/// A number written out in full, with no help from `Decimal`.
fn written_out(number: &str) -> String {
    let (mantissa, exponent) = number.split_once(['e', 'E']).unwrap_or((number, "0"));
    let (whole, fraction) = mantissa.split_once('.').unwrap_or((mantissa, ""));
    let whole = whole.trim_start_matches('-');
    let padded = format!("{zeros}{whole}{fraction}{zeros}", zeros = "0".repeat(200));
    let (left, right) = padded.split_at((200 + whole.len() as i32 + exponent.parse::<i32>().unwrap()) as usize);
    let digits = format!("{left}.{right}").trim_matches('0').to_owned();
    if number.starts_with('-') && digits != "." { format!("-{digits}") } else { digits }
}

/// The value as serde_json reads it, with exact numbers.
fn exact(json: &str) -> Value {
    use serde_json::value::RawValue;
    let json = json.trim();
    match json.as_bytes()[0] {
        b'{' => {
            let members: indexmap::IndexMap<String, &RawValue> = serde_json::from_str(json).unwrap();
            members.into_iter().map(|(key, value)| (key, exact(value.get()))).collect()
        }
        b'[' => serde_json::from_str::<Vec<&RawValue>>(json).unwrap().iter().map(|item| exact(item.get())).collect(),
        b'-' | b'0'..=b'9' => serde_json::json!({ "number": written_out(json) }),
        _ => serde_json::from_str(json).unwrap(),
    }
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn rewriting_never_changes_a_value(json in object()) {
        let rewritten = javascript_form(&json);
        prop_assert_eq!(exact(&rewritten), exact(&json));
        prop_assert_eq!(exact(&minify(&json, 64).unwrap()), exact(&json));
        prop_assert!(same_value(&json, &rewritten));
        prop_assert!(matches!(javascript_form(&rewritten), Cow::Borrowed(_)));
    }

    #[test]
    fn the_quick_scan_agrees_with_the_rewriter(json in object()) {
        let json = minify(&json, 64).unwrap();
        prop_assert_eq!(rewrite::is_javascript_form(&json), rewrite::rewrite(&json, Style::JavaScript) == json);
    }

    #[test]
    fn decimals_compare_as_numbers_do(a in number(), b in number()) {
        let order = Decimal::parse(&a).unwrap().compare(&Decimal::parse(&b).unwrap());
        prop_assert_eq!(order.is_eq(), written_out(&a) == written_out(&b));
        let as_doubles = a.parse::<f64>().unwrap().partial_cmp(&b.parse().unwrap()).unwrap();
        prop_assert!(as_doubles.is_eq() || as_doubles == order);
    }

    #[test]
    fn broken_input_never_panics(mut text in r#"([{}\[\]:,"\\ 01ea.яu-]|\\ud800|"a":|"1":){0,24}"#) {
        let _ = (minify(&text, 3), javascript_form(&text), same_value(&text, "{}"), plain_text(&text));
        let _ = lookup(&text, "a.0");
        set_member(&mut text, "", "a", "1");
    }
}

#[test]
fn numbers_are_spelled_as_javascript_does_unless_that_changes_them() {
    for (sent, expected) in [
        ("1.10", "1.1"),
        ("5.0", "5"),
        ("0.00000001", "1e-8"),
        ("0.000001", "0.000001"),
        ("-0", "0"),
        ("-0.0", "0"),
        ("1E3", "1000"),
        ("1000000000000000000000", "1e+21"),
        ("9007199254740992", "9007199254740992"),
        ("9007199254740993", "9007199254740993"),
        ("12345678901234567890", "12345678901234567890"),
        ("0.123456789012345678900", "0.123456789012345678900"),
        ("1e999", "1e999"),
        ("1e-999", "1e-999"),
        ("1e99999999999999999999999", "1e99999999999999999999999"),
    ] {
        assert_eq!(javascript_form(&format!("[{sent}]")), format!("[{expected}]"));
    }
}

#[test]
fn strings_and_keys_are_written_as_javascript_does() {
    for (sent, expected) in [
        (r#""\u652f\/\uD83C\uDF89\u007f""#, "\"支/🎉\u{7f}\""),
        (r#""\u0000\u001F\u000a\u0022\\""#, r#""\u0000\u001f\n\"\\""#),
        (r#""\uD800 \uDC00\uD800\u0041""#, r#""\ud800 \udc00\ud800A""#),
        (r#"{"b":1,"10":2,"a":3,"9":4,"01":5,"-1":6}"#, r#"{"9":4,"10":2,"b":1,"a":3,"01":5,"-1":6}"#),
        (r#"{"a":1,"4294967295":2,"4294967294":3}"#, r#"{"4294967294":3,"a":1,"4294967295":2}"#),
        (r#"{"a":1,"b":{"x":1,"\u0030":2},"\u0061":3}"#, r#"{"a":3,"b":{"0":2,"x":1}}"#),
    ] {
        assert_eq!(javascript_form(sent), expected);
    }
}

#[test]
fn minify_drops_only_white_space_and_counts_depth() {
    let sent = " {\"b b\" : [1.10 ,\r\n\t\"\\\" \\u0041\"], \"a\": {} } ";
    assert_eq!(minify(sent, 2).unwrap(), r#"{"b b":[1.10,"\" \u0041"],"a":{}}"#);
    assert_eq!(minify(sent, 1), Err(TooDeep { max_depth: 1 }));
    assert!(minify(r#"{"a":"[[[{{{"}"#, 1).is_ok());
}

#[test]
fn same_value_is_exact() {
    assert!(same_value(r#"{"a":1.0,"b":["\u0041",1e999]}"#, r#"{ "b":["A",10e998],"a":1}"#));
    for (a, b) in [
        ("9007199254740993", "9007199254740992"),
        ("1", "\"1\""),
        ("1", "-1"),
        ("10", "1"),
        ("[1,2]", "[2,1]"),
        (r#""\ud800""#, r#""\ud801""#),
        (r#"{"a":null}"#, "{}"),
    ] {
        assert!(!same_value(a, b), "{a} and {b}");
    }
}

#[test]
fn depth_cannot_overflow_the_stack() {
    let nested = |number: &str| format!("{}{number}{}", r#"{"a":["#.repeat(50_000), "]}".repeat(50_000));
    assert_eq!(javascript_form(&nested("1.0")), nested("1"));
    assert!(same_value(&nested("1.0"), &nested("1")));
}
