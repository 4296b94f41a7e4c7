//! The test vectors that providers publish, and each protocol's body.

use uuid::Uuid;

use super::*;

const QIWI_KEY: &str = "JcyVhjHCvHQwufz+IHXolyqHgEc5MoayBfParl6Guoc=";
const QIWI_PAYMENT: &str =
    r#"{"txnId":"13353941550","type":"IN","account":"+79161112233","sum":{"amount":1.00,"currency":643}}"#;

#[test]
fn qbitpay_published_digests() {
    let data = r#"{"id":"5","object":"charge","createdAt":"2019-02-25T16:13:12.278Z","paid":false,"status":"pending","amount":1000,"currency":"USD","externalOrderId":"DTSifOuTy95ui","paymentPageUrl":"https://qbitpay.blockscape.co/?zh#/otc/payment?tradeId=DTSifOuTy95ifOuTy95","cbUrl":"https://api.blockscape.co","redirectUrl":"https://qbitpay.blockscape.co"}"#;
    let message = Message {
        merchant_id: "merchant",
        event_id: "fDOuTy95uSiTi",
        event_type: "charge.succeeded",
        created_ms: 1_551_111_192_278,
        data,
        ..SAMPLE
    };
    for (name, digest) in [
        ("qbitpay", "EE53810FF1341779F2FF25989A67DCFC"),
        ("qbitpay-hmac", "2018EE9649AEBCF37D4383B0D765961918E1B8EABFA4BDC1041AD9C88FFC5D0D"),
    ] {
        assert_eq!(header(&render(built_in(name), "T9uTy95uSifOOuTy", &message), "qbitpay-signature"), digest);
    }
}

#[test]
fn qiwi_published_digest() {
    let nil = Uuid::nil();
    assert_eq!(
        render(built_in("qiwi"), QIWI_KEY, &Message { data: QIWI_PAYMENT, ..SAMPLE }).body,
        format!(
            r#"{{"messageId":"{nil}","hookId":"{nil}","payment":{{"txnId":"13353941550","type":"IN","account":"+79161112233","sum":{{"amount":1,"currency":643}},"signFields":"sum.currency,sum.amount,type,account,txnId"}},"hash":"f05c4e7bdf00620205d47696d77f924bfd3ba4d02b0398ac8a626e737dc27243","version":"1.0.0","test":false}}"#
        )
    );
}

#[test]
fn cpay_published_digest() {
    let request =
        render(built_in("cpay"), "abc123", &Message { data: r#"{"xx":1001,"yy":"","aa":"hello"}"#, ..SAMPLE });
    assert_eq!(header(&request, "content-type"), "application/x-www-form-urlencoded");
    assert_eq!(
        request.body,
        "param=%7B%22xx%22%3A1001%2C%22yy%22%3A%22%22%2C%22aa%22%3A%22hello%22%2C%22sign%22%3A%22\
         1c4492e23f7812c5781a30046c5d760ba3ae344de99a5700542715866f448825%22%7D"
    );
}

/// The vector signs a body that payhook would not write, so it goes through the verifier, which shares the signer.
#[test]
fn standard_webhooks_published_signature() {
    let standard = built_in("standard");
    let headers = [
        ("webhook-id", "msg_p5jXN8AQM9LWM0D4loKWxJek"),
        ("webhook-timestamp", "1614265330"),
        ("webhook-signature", "v1,g0hM9SsE+OTPJTGt/tmIKtSyZlE3uFJELVlNIOLJ1OE="),
    ];
    let request = Rendered {
        headers: headers.map(|(name, value)| (name.parse().unwrap(), value.parse().unwrap())).into(),
        body: r#"{"test": 2432232314}"#.into(),
        signature: String::new(),
        fingerprint: 0,
        signed: true,
        url: None,
        answer: None,
        hidden: Vec::new(),
    };
    assert!(holds(standard, &request, &standard.signing_key("whsec_MfKQ9r8GKYqrTwjUPD8ILPZIo2LaLaSw").unwrap()));
}

#[test]
fn github_published_signature() {
    let message = Message { data: "Hello, World!", ..SAMPLE };
    assert_eq!(
        header(&render(built_in("github"), "It's a Secret to Everybody", &message), "x-hub-signature-256"),
        "sha256=757107ea0eb2509fc211221cce984b8a37570b6d7586c22c46f4379c8b043e17"
    );
}

#[test]
fn each_body_has_its_providers_shape() {
    let message = Message { data: r#"{"n":1.10}"#, created_ms: 1_672_531_200_007, failed_attempts: 2, ..SAMPLE };
    for (name, body) in [
        (
            "sbtcpay",
            r#"{"id":"id","object":"event","type":"sample","created":"2023-01-01T00:00:00Z","data":{"object":{"n":1.1}}}"#,
        ),
        (
            "qbitpay",
            r#"{"id":"id","type":"sample","createdAt":"2023-01-01T00:00:00.007Z","object":"event","pendingWebhooks":2,"livemode":true,"data":{"n":1.1}}"#,
        ),
        ("bidali", r#"{"id":"id","type":"sample","data":{"n":1.10}}"#),
        ("standard", r#"{"type":"sample","timestamp":"2023-01-01T00:00:00.007Z","data":{"n":1.10}}"#),
        (
            "stripe",
            r#"{"id":"id","object":"event","api_version":"2026-12-16.endive","type":"sample","created":1672531200,"livemode":true,"pending_webhooks":1,"request":{"id":null,"idempotency_key":null},"data":{"object":{"n":1.10}}}"#,
        ),
        ("github", r#"{"n":1.10}"#),
    ] {
        assert_eq!(built_in(name).rebuild(&message, "").unwrap().body, body);
    }
}

#[test]
fn a_type_outside_ascii_is_percent_encoded_in_a_header() {
    let request = render(built_in("github"), "secret", &Message { event_type: "счёт.paid", ..SAMPLE });
    assert_eq!(header(&request, "x-github-event"), "%D1%81%D1%87%D1%91%D1%82.paid");
}

#[test]
fn cpay_signs_zero_and_nested_values_and_replaces_a_publishers_sign() {
    let data = r#"{"sign":"old","z":0,"n":null,"B":false,"o":{"b":1.0,"a":"\u00e9"},"s":"a\"+&b"}"#;
    let rebuilt = built_in("cpay").rebuild(&Message { data, ..SAMPLE }, "new").unwrap();
    assert_eq!(rebuilt.signed_text.unwrap(), r#"B=false&o={"b":1,"a":"é"}&s=a"+&b&z=0&key=********"#);
    assert!(built_in("cpay").document(&rebuilt.body).unwrap().starts_with(r#"{"sign":"new","z":0,"#));
}

#[test]
fn qiwi_signs_the_publishers_fields_or_names_the_missing_one() {
    let signed_text = |data: &str| {
        let rebuilt = built_in("qiwi").rebuild(&Message { data, ..SAMPLE }, "");
        rebuilt.map_or_else(|error| error.to_string(), |rebuilt| rebuilt.signed_text.unwrap())
    };
    assert_eq!(signed_text(r#"{"a":"x","b":{"c":2.50},"signFields":"b.c, a"}"#), "2.5|x");
    assert!(signed_text(&QIWI_PAYMENT.replace("account", "other")).contains("no value for `account`"));
    assert!(signed_text("{}").contains("no value for `sum.currency`"));
    let endless = format!("\"{}a\"", "a,".repeat(40));
    for list in ["[\"a\"]", "\"\"", &endless] {
        assert!(signed_text(&format!(r#"{{"a":1,"signFields":{list}}}"#)).contains("`signFields`"));
    }
}

#[test]
fn test_events_are_signed_except_qiwis_empty_one() {
    for provider in signing_with_a_secret() {
        let (event_type, data) = provider.test_event();
        let key = new_key(provider);
        let request = provider.render(&Message { event_type, data, test: true, ..SAMPLE }, &key, None).unwrap();
        assert_eq!(holds(provider, &request, &key), provider.name() != "qiwi");
    }
    let qiwi = built_in("qiwi");
    let empty = render(qiwi, QIWI_KEY, &Message { test: true, ..SAMPLE });
    assert!(empty.body.ends_with(r#""payment":null,"hash":null,"version":"1.0.0","test":true}"#));
    assert_eq!(qiwi.verify(&HeaderMap::new(), &empty.body, &new_key(qiwi)), Ok(Verification::EmptyTest));
    let filled = render(qiwi, QIWI_KEY, &Message { test: true, data: QIWI_PAYMENT, ..SAMPLE });
    assert!(holds(qiwi, &filled, &qiwi.signing_key(QIWI_KEY).unwrap()) && filled.body.ends_with("true}"));
}
