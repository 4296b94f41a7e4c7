use proptest::prelude::*;

use super::*;
use crate::base::json::tests::{object, seeded};

const DATA: &str = r#"{"status":14,"type":"IN","sum":{"amount":100.10},"fee":"22.33","wei":12345678901234567891,
    "items":[{"sku":"\u0041"}],"cart":[{"n":1},{"n":9,"tags":["a","vip"]}],"user.id":7,"row[0]":1,"row":[2],"note":null,"paid":true,"loss":-0.5}"#;

fn matches(filter: &str) -> bool {
    Filter::parse(filter).unwrap().matches(DATA)
}

#[test]
fn conditions_that_hold() {
    for filter in [
        "{}",
        r#"{"status": [14, 15], "type": "IN", "paid": true, "note": null}"#,
        r#"{"sum.amount": 1.001e2, "items.0.sku": "A"}"#,
        r#"{"sum.amount": {"gte": 100.1, "lte": "100.1", "gt": 100, "lt": 101}}"#,
        r#"{"wei": {"gt": 12345678901234567890}, "loss": {"lt": -0.05, "gt": -5}}"#,
        r#"{"fee": {"gt": 3}}"#,
        r#"{"items.*.sku": "A", "cart.*.tags.*": "vip", "cart.*.n": {"gt": 5, "lt": 10}, "sum.*": 100.1}"#,
        r#"{"items[0].sku": "A", "$.cart[*].n": 9, "cart[].n": 1, "/sum/amount": 100.1, "$['sum']['amount']": 100.1}"#,
        r#"{" status ": 14, "user.id": 7, "row[0]": 1, "absent.*": {"exists": false}}"#,
        r#"{"type": {"ne": ["OUT", 1]}, "absent": {"ne": 1, "exists": false}, "note": {"exists": true}}"#,
    ] {
        assert!(matches(filter), "{filter}");
    }
}

#[test]
fn conditions_that_fail() {
    for filter in [
        r#"{"status": 14, "type": "OUT"}"#,
        r#"{"status": "14"}"#,
        r#"{"paid": "true"}"#,
        r#"{"cart.*.n": {"gt": 1, "lt": 9}}"#,
        r#"{"cart.*.tags.*": "b"}"#,
        r#"{"row[0]": 2}"#,
        r#"{"wei": 12345678901234567890}"#,
        r#"{"sum.amount": {"gt": 100.1}}"#,
        r#"{"type": {"gte": 0}}"#,
        r#"{"absent": {"lt": 1}}"#,
        r#"{"absent": null}"#,
        r#"{"amount": 100.10}"#,
        r#"{"status": {"ne": 14.0}}"#,
        r#"{"items.1": {"exists": true}}"#,
    ] {
        assert!(!matches(filter), "{filter}");
    }
}

#[test]
fn a_wrong_filter_says_how_to_fix_it() {
    let many = format!(r#"{{"a": [{}1]}}"#, "1,".repeat(MAX_VALUES));
    for (filter, hint) in [
        ("[1]", "a JSON object"),
        ("{", "a JSON object"),
        (r#"{"sum": {"amount": 1}}"#, "`sum.amount`"),
        (r#"{"a": {"gte": "many"}}"#, "a number for `gte`"),
        (r#"{"a": {"exists": 1}}"#, "true or false"),
        (r#"{"a": {}}"#, "is empty"),
        (r#"{"a": []}"#, "empty list"),
        (r#"{"a": [[1]]}"#, "nested list"),
        (r#"{"a..b": 1}"#, "empty step"),
        (&many, "1000 values"),
        (r#"{"item*.sku": 1}"#, "stand alone"),
        (r#"{"**.sku": 1}"#, "stand alone"),
        (r#"{"items[-1].sku": 1}"#, "from the end"),
        (r#"{"items[0:2].sku": 1}"#, "range"),
        (r#"{"amount >": 1}"#, "comparison"),
        (r#"{"amount[gte]": 1}"#, "comparison"),
        (r#"{"a": 1, "a": 2}"#, "twice"),
    ] {
        let error = Filter::parse(filter).and_then(|filter| filter.review()).unwrap_err().to_string();
        assert!(error.contains(hint), "{filter}: {error}");
    }
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn how_data_is_spelled_never_changes_a_match(data in object()) {
        for (key, value) in json::members(&data) {
            if let Ok(filter) = Filter::parse(&format!("{{{key}:{value}}}")) {
                prop_assert_eq!(filter.matches(&data), filter.matches(&json::javascript_form(&data)));
            }
        }
    }
}
