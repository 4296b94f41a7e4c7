//! What a file can say of answers: fields, templates, statuses that end the retries, and redirects. And `values`.

use super::*;
use crate::dashboard::Visitor;
use crate::sending::receivers::assert_failed;

async fn first_attempt(api: &Api, provider: &str, url: String, data: Value) -> Value {
    let merchant = uuid::Uuid::new_v4().to_string();
    let fields = json!({"merchantId": merchant, "provider": provider, "url": url, "headers": {"X-Own": "private"}});
    api.create_webhook(fields).await;
    let event = api.publish(json!({"merchantId": merchant, "data": data})).await;
    api.wait_for(&format!("deliveries/{}", event.delivery_id()), json!({"attempts": 1})).await;
    api.attempts(event.delivery_id()).await.remove(0)
}

#[tokio::test]
async fn success_can_be_a_field_or_a_template() {
    let mut site = Site::sqlite();
    let server = with_examples(&mut site).serve().await;
    for (provider, body, lack) in [
        ("cloudpayments", "\u{feff}{ \"code\" : 0.0 }\n", None),
        ("cloudpayments", r#"{"code": 13}"#, Some("`code` is 0")),
        ("cloudpayments", r#"Warning: {"code":0}"#, Some("a JSON body")),
        ("wechatpay-v2", "<?xml version=\"1.0\"?><xml><return_code> SUCCESS </return_code></xml>", None),
        (
            "wechatpay-v2",
            "<xml><return_code>FAIL</return_code><a>SUCCESS</a></xml>",
            Some("`return_code` is \"SUCCESS\""),
        ),
        ("robokassa", "OK7\n", None),
        ("robokassa", "OK8", Some("the body `OK7`")),
    ] {
        let receiver = Receiver::scripted(move |_| Answer::status(200).body(body));
        let attempt = first_attempt(&server.api, provider, receiver.url(), json!({"OutSum": "1", "InvId": 7})).await;
        match lack {
            None => assert!(attempt["error"].is_null(), "{attempt}"),
            Some(lack) => assert_failed(&attempt, "body", lack),
        }
    }
    let attempt = first_attempt(&server.api, "robokassa", willing_receiver().url(), json!({"OutSum": "1"})).await;
    assert_failed(&attempt, "render", "no value for `InvId`");
}

#[apply(on_both_databases)]
async fn a_status_can_end_the_retries(mut site: Site) {
    site.write(
        "own/acme.toml",
        "extends = 'bidali'\n[retry]\nschedule = [0, 0, 0, 0]\nstop_on = [400]\nstop_after = 2",
    );
    let server = site.set("providers-dir", "own").serve().await;
    for (status, attempts) in [(400, 2), (500, 5)] {
        let (receiver, merchant) = (Receiver::answering(status), status.to_string());
        server.api.create_webhook(json!({"merchantId": merchant, "provider": "acme", "url": receiver.url()})).await;
        let event = server.api.publish(json!({"merchantId": merchant})).await;
        server.api.wait_for_delivery(event.delivery_id(), "failed", attempts).await;
    }
}

#[tokio::test]
async fn a_307_or_308_is_followed_where_the_file_says_so_and_through_the_guard() {
    let mut site = Site::sqlite();
    let (server, last) = (with_examples(&mut site).serve().await, willing_receiver());
    let to = |status, url: String| {
        Receiver::scripted(move |request| {
            Answer::status(status).header("location", if request.number == 1 { "/moved" } else { &url })
        })
    };
    let attempt =
        async |provider, first: &Receiver| first_attempt(&server.api, provider, first.url(), json!({"id": "7"})).await;
    let first = to(308, last.url());
    assert_eq!(attempt("mollie", &first).await["responseStatus"], 200);
    let (near, far) = (&first.requests()[1], &last.requests()[0]);
    assert_eq!((near.uri.path(), near.header("x-own")), ("/moved", Some("private")));
    assert_eq!((far.method.as_str(), far.text(), far.header("x-own")), ("POST", "id=7", None));

    assert_failed(&attempt("mollie", &to(302, last.url())).await, "status", "not followed");
    assert_failed(&attempt("checkout", &to(307, last.url())).await, "status", "not followed");
    assert_failed(&attempt("mollie", &to(307, "/again".into())).await, "status", "more than 5 times");
    assert_failed(&attempt("mollie", &to(307, "ftp://localhost/".into())).await, "blocked", "after a redirect");
    assert_eq!(last.count(), 1);
}

#[apply(on_both_databases)]
async fn values_are_declared_sealed_and_kept_when_sent_back_masked(mut site: Site) {
    let (server, receiver) = (with_examples(&mut site).serve().await, willing_receiver());
    let (api, fields) = (&server.api, json!({"provider": "shopify", "url": receiver.url()}));
    api.try_create_webhook(fields.clone()).await.expect_problem(422, "values.shop_domain");
    for (values, cause) in [
        (json!({"shop": "a"}), "takes shop_domain"),
        (json!({"shop_domain": "a\nb"}), "shop_domain"),
        (json!({"shop_domain": "********"}), "masked"),
    ] {
        api.try_create_webhook(merged(fields.clone(), json!({"values": values}))).await.expect_problem(422, cause);
    }
    let webhook = api.create_webhook(merged(fields, json!({"values": {"shop_domain": " a.example "}}))).await;
    assert_eq!(webhook["values"], json!({"shop_domain": "********"}));
    api.change_webhook(&webhook, json!({"values": webhook["values"]})).await;
    api.publish(json!({})).await;
    assert_eq!(receiver.wait_for(1).await[0].header("x-shopify-shop-domain"), Some("a.example"));
    let square = api.change_webhook(&webhook, json!({"provider": "square"})).await;
    assert_eq!((&square["values"], square.items("retrySchedule").len()), (&Value::Null, 78));
    api.change_webhook(&webhook, json!({"retrySchedule": square["retrySchedule"]})).await;
}

#[tokio::test]
async fn nothing_that_is_made_from_the_secret_is_logged_or_shown() {
    let mut site = Site::sqlite();
    let file = r#"extends = "bidali"
        body = '{"data": ${data}, "token": ${secret}, "spelled": ${secret | hex}}'
        query = { key = "${secret | upper}" }
        headers = { X-Signature = "${signature}", X-Token = "${secret | base64}", X-Jwt = "${signatures.jwt}" }
        signature.text = "${secret | sha1 | hex}${body}"
        signatures.jwt = { claims = '{"secret":${secret}}', algorithm = "hmac-sha256" }"#;
    site.write("own/acme.toml", file);
    let server = site.set("providers-dir", "own").set("log-level", "debug").serve().await;
    let echo = Receiver::scripted(|request| {
        Answer::status(500).body(format!("{} {:?} {}", request.uri, request.headers, request.text()))
    });
    server.api.create_webhook(json!({"provider": "acme", "url": echo.url(), "secret": "hunter2+hunter2"})).await;
    let event = server.api.publish(json!({})).await;
    server.api.wait_for_delivery(event.delivery_id(), "retrying", 1).await;
    let page =
        Visitor::with_key(&server.api, ADMIN_KEY).await.get(&format!("/deliveries/{}", event.delivery_id())).await.text;
    let (sent, attempts) = (&echo.requests()[0], json!(server.api.attempts(event.delivery_id()).await).to_string());
    assert!(page.contains("spelled") && sent.uri.query() == Some("key=HUNTER2%2BHUNTER2"));
    for shown in [page, attempts, server.stderr()] {
        let spellings = [
            "hunter2",
            "HUNTER2",
            &hex::encode("hunter2"),
            sent.header("x-token").unwrap(),
            sent.header("x-jwt").unwrap(),
        ];
        assert!(spellings.iter().all(|spelling| !shown.contains(spelling)), "{shown}");
    }
}
