//! A provider file is refused, or else it sends requests that its own check accepts. The input is a file, then NUL and
//! an event's data if wanted.

#![no_main]

use payhook_shared::json;
use payhook_shared::provider::{Message, Provider, Verification};
use serde_json::value::RawValue;

libfuzzer_sys::fuzz_target!(|text: &str| {
    let (source, data) = text.split_once('\0').unwrap_or((text, ""));
    let Some(provider) = Provider::from_text(source) else { return };
    let is_event = data.starts_with('{') && serde_json::from_str::<&RawValue>(data).is_ok();
    let Ok(data) = json::minify(if is_event { data } else { provider.test_event().1 }, 64) else { return };
    let Some(key) = ["c2VjcmV0", "whsec_c2VjcmV0"].iter().find_map(|secret| provider.signing_key(secret).ok()) else {
        return;
    };
    let message = Message {
        event_id: r#"a"\&%"#,
        event_type: "payment.я",
        created_ms: 1_700_000_000_000,
        livemode: true,
        data: &data,
        test: false,
        webhook_id: Default::default(),
        delivery_id: Default::default(),
        failed_attempts: 1,
        now_ms: 1_700_000_060_000,
    };
    let Ok(request) = provider.render(&message, &key, None) else { return };
    let rebuilt = provider.rebuild(&message, &request.signature).unwrap();
    assert_eq!((&rebuilt.body, rebuilt.fingerprint), (&request.body, request.fingerprint));
    serde_json::from_str::<&RawValue>(&provider.document(&request.body).unwrap()).unwrap();
    let checked = provider.verify(&request.headers.into_iter().collect(), &request.body, &key);
    assert!(!matches!(checked, Ok(Verification::Signed { holds: false, .. })));
});
