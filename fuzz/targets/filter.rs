//! A filter gives one answer however the data is spelled. The input is a filter, NUL, and an event's data.

#![no_main]

use payhook_shared::filter::Filter;
use payhook_shared::json;
use serde_json::value::RawValue;

libfuzzer_sys::fuzz_target!(|text: &str| {
    let (filter, data) = text.split_once('\0').unwrap_or((text, text));
    let Ok(filter) = Filter::parse(filter) else { return };
    let matches = filter.matches(data);
    if serde_json::from_str::<&RawValue>(data).is_ok() {
        assert_eq!(filter.matches(&json::javascript_form(data)), matches);
    }
});
