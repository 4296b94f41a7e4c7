//! What a list takes from its URL has one spelling, or reads back the same.

#![no_main]

use payhook_shared::page::Cursor;
use payhook_shared::time::Time;

libfuzzer_sys::fuzz_target!(|text: &str| {
    if let Ok(cursor) = text.parse::<Cursor>() {
        assert_eq!(cursor.to_string(), text.trim());
    }
    if let Ok(time) = text.parse::<Time>() {
        assert_eq!(time.to_string().parse::<Time>().ok(), Some(time));
    }
});
