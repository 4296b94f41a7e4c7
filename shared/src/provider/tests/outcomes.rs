//! Success rules and waits.

use super::*;

#[test]
fn success_follows_each_providers_rule() {
    for provider in BUILT_IN.iter() {
        let (status, body) = provider.success_answer();
        assert_eq!(provider.judge(status, body.as_bytes()), Ok(()));
        assert_eq!(provider.judge(204, b"success").is_ok(), provider.name() != "qiwi");
        for status in [199, 302, 404, 500, 999] {
            assert!(matches!(provider.judge(status, b"success"), Err(Rejection::Status(_))));
        }
    }
    let refusal = built_in("qiwi").judge(201, b"").unwrap_err();
    assert_eq!(refusal.to_string(), "answered 201 Created, but QIWI needs status 200");
}

#[test]
fn cpay_needs_the_word_success() {
    let cpay = built_in("cpay");
    for body in ["success", " success\r\n", "\u{feff}\n\u{feff}success"] {
        assert_eq!(cpay.judge(200, body.as_bytes()), Ok(()));
    }
    for body in [&b""[..], b"fail", b"SUCCESS", b"\"success\"", b"successful", b"\xffsuccess"] {
        let sentence = "answered 200, but CPay needs the body `success`";
        assert_eq!(cpay.judge(200, body), Err(Rejection::Body(sentence.into())));
    }
}

fn wait_ms(provider: &str, step: usize, retry_after: Option<&str>, random: f64) -> Option<u128> {
    let now_ms = 784_111_777_000; // Sun, 06 Nov 1994 08:49:37 GMT
    built_in(provider).next_wait(&[10, 100], step, retry_after, now_ms, random).map(|wait| wait.as_millis())
}

#[test]
fn payment_providers_wait_exactly() {
    for provider in ["sbtcpay", "sbtcpay-bare", "qbitpay", "qbitpay-hmac", "qiwi", "cpay", "bidali"] {
        let waits = [0, 1, 2].map(|step| wait_ms(provider, step, Some("500"), 0.9));
        assert_eq!(waits, [Some(10_000), Some(100_000), None]);
        assert!(!built_in(provider).disables_on_gone());
    }
}

#[test]
fn the_others_add_jitter_and_obey_retry_after() {
    for provider in ["standard", "stripe", "github"] {
        assert!(built_in(provider).disables_on_gone());
        assert_eq!(wait_ms(provider, 1, None, 0.5), Some(105_000));
        assert_eq!(wait_ms(provider, 2, Some("500"), 0.0), None);
        for (retry_after, seconds) in [
            (" 500 ", 500),
            ("1", 10),
            ("99999999999999999999999", 86_400),
            ("Sun, 06 Nov 1994 08:51:37 GMT", 120),
            ("Sunday, 06-Nov-94 08:51:37 GMT", 120),
            ("Sun, 06 Nov 1994 08:00:00 GMT", 10),
            ("-5", 10),
            ("soon", 10),
            ("", 10),
        ] {
            assert_eq!(wait_ms(provider, 0, Some(retry_after), 0.0), Some(seconds * 1000), "{retry_after}");
        }
    }
}
