mod files;
mod language;
mod outcomes;
mod vectors;

use http::HeaderMap;
use proptest::prelude::*;
use secrecy::ExposeSecret;

use super::facts::SAMPLE;
use super::*;
use crate::base::json;
use crate::base::json::tests::{object, seeded};

static BUILT_IN: std::sync::LazyLock<Providers> = std::sync::LazyLock::new(|| Providers::load(None).unwrap());

fn built_in(name: &str) -> &'static Provider {
    BUILT_IN.get(name).unwrap()
}

fn signing_with_a_secret() -> impl Iterator<Item = &'static std::sync::Arc<Provider>> {
    BUILT_IN.iter().filter(|provider| provider.name() != "sqs")
}

fn new_key(provider: &Provider) -> SigningKey {
    provider.signing_key(provider.generate_secret().expose_secret()).unwrap()
}

fn render(provider: &Provider, secret: &str, message: &Message<'_>) -> Rendered {
    provider.render(message, &provider.signing_key(secret).unwrap(), None).unwrap()
}

fn header<'a>(request: &'a Rendered, name: &str) -> &'a str {
    request.headers.iter().find(|(header, _)| header == name).unwrap().1.to_str().unwrap()
}

fn holds(provider: &Provider, request: &Rendered, key: &SigningKey) -> bool {
    let headers: HeaderMap = request.headers.iter().cloned().collect();
    matches!(provider.verify(&headers, &request.body, key).unwrap(), Verification::Signed { holds: true, .. })
}

const PAYMENT: &str = r#"{"txnId":"7","type":"IN","account":"+7916","sum":{"amount":1.10,"currency":643}}"#;

proptest! {
    #![proptest_config(ProptestConfig { cases: 60, ..seeded() })]

    #[test]
    fn any_event_is_signed_verified_and_rebuilt(extra in object(), event_type in r#"[a-z"\\ %я🎉]{1,8}"#) {
        let mut data = PAYMENT.to_owned();
        json::set_member(&mut data, "", "extra", &json::minify(&extra, 64).unwrap());
        let message = Message { data: &data, event_type: &event_type, event_id: r#"a"\&%"#, ..SAMPLE };
        for provider in signing_with_a_secret() {
            let key = new_key(provider);
            let request = provider.render(&message, &key, None).unwrap();
            prop_assert!(holds(provider, &request, &key));
            prop_assert!(!holds(provider, &request, &new_key(provider)));
            prop_assert_eq!(header(&request, "webhook-id"), message.event_id);

            let rebuilt = provider.rebuild(&message, &request.signature).unwrap();
            prop_assert_eq!((&rebuilt.body, rebuilt.fingerprint), (&request.body, request.fingerprint));
            if provider.protocol.data == file::DataForm::Javascript {
                let document = provider.document(&request.body).unwrap();
                prop_assert_eq!(json::javascript_form(&document), &*document);
            }
        }
    }
}

#[test]
fn a_changed_amount_fails_every_providers_check() {
    for provider in signing_with_a_secret() {
        let key = new_key(provider);
        let mut request = provider.render(&Message { data: PAYMENT, ..SAMPLE }, &key, None).unwrap();
        request.body = request.body.replace("1.1", "9.1");
        assert!(!holds(provider, &request, &key), "{}", provider.name());
    }
}

#[test]
fn during_a_rotation_both_keys_sign_or_else_the_old_one() {
    for provider in signing_with_a_secret() {
        let (old, new) = (new_key(provider), new_key(provider));
        let request = provider.render(&Message { data: PAYMENT, ..SAMPLE }, &new, Some(&old)).unwrap();
        let has_room = ["standard", "stripe", "svix"].contains(&provider.name());
        assert!(holds(provider, &request, &old));
        assert_eq!(holds(provider, &request, &new), has_room);
        assert_eq!(provider.default_overlap_seconds(), if has_room { 86_400 } else { 0 });
    }
}

#[test]
fn a_rebuilt_text_hides_the_secret_and_its_fingerprint_covers_the_time() {
    let signed_text = built_in("cpay").rebuild(&Message { data: r#"{"a":1}"#, ..SAMPLE }, "").unwrap().signed_text;
    assert_eq!(signed_text.unwrap(), "a=1&key=********");
    let fingerprint = |now_ms| built_in("stripe").rebuild(&Message { now_ms, ..SAMPLE }, "").unwrap().fingerprint;
    assert_ne!(fingerprint(1000), fingerprint(2000));
}

#[test]
fn a_wrong_secret_is_refused_without_being_quoted() {
    for (provider, secret, hint) in [
        ("sbtcpay", " \n", "empty"),
        ("sbtcpay", "hunter2\nhunter2", "line break"),
        ("sbtcpay", &"x".repeat(1025), "1024 bytes"),
        ("qiwi", "hunter2!", "Base64"),
        ("standard", "hunter2A", "`whsec_` and then Base64"),
        ("standard", "whsec_", "`whsec_` and then Base64"),
    ] {
        let error = built_in(provider).signing_key(secret).unwrap_err().to_string();
        assert!(error.contains(hint) && !error.contains("hunter2"), "{error}");
    }
    let bidali = built_in("bidali");
    assert_eq!(render(bidali, " pasted\r\n", &SAMPLE).headers, render(bidali, "pasted", &SAMPLE).headers);
    assert!(!format!("{:?}", bidali.signing_key("hunter2")).contains("hunter2"));
}
