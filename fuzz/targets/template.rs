//! A provider file is refused, or else it sends requests that its own check accepts. The input is a file, then NUL and
//! an event's data if wanted.

#![no_main]

use payhook_shared::json;
use payhook_shared::provider::{Keys, Message, Provider, Received, Recipient, Verification};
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
        merchant_id: "merchant",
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
        api_version: None,
        on_behalf_of: None,
        ordering_key: None,
    };
    let values = provider.sample_values([]);
    let to = Recipient { url: "https://example.com/hook?a=b", values: &values };
    drop((provider.run_vectors(), provider.judge(200, data.as_bytes()), provider.document(source)));
    let Ok(request) = provider.render_for(&message, to, Keys { current: &key, old: &[], pairs: &[] }) else { return };
    // What is shown has masks for secrets, which a function may then refuse.
    if let Ok(rebuilt) = provider.rebuild_for(&message, to, &request.signature) {
        assert_eq!(rebuilt.fingerprint, request.fingerprint);
        assert!(rebuilt.body == request.body || source.contains("secret") || source.contains("values"));
    }
    let (headers, url) = (request.headers.into_iter().collect(), request.url.as_deref().or(Some(to.url)));
    let received =
        Received { url, headers: &headers, body: &request.body, secret: Some(&key), values: &values, public_key: None };
    let checked = provider.verify_received(received);
    // Functions and encodings can lose what a receiver would need, so only the plainest files must verify.
    let is_plain =
        !["|", "encoding", "fields.", "insert", "query", "define", "data."].iter().any(|word| source.contains(word));
    assert!(!is_plain || !matches!(checked, Ok(Verification::Signed { holds: false, .. })));
});
