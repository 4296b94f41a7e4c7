//! A webhook's own headers, and credentials in its URL.

use base64::prelude::*;

use crate::support::*;

const MASK: &str = "********";

fn basic(credentials: &str) -> String {
    format!("Basic {}", BASE64_STANDARD.encode(credentials))
}

#[apply(on_both_databases)]
async fn headers_and_credentials_are_sent_but_never_read_back(site: Site) {
    let (mut cluster, receiver) = (site.cluster().await, Receiver::answering(200));
    let api = cluster.api.clone();
    let url = receiver.url().replace("://", "://shop%40example:p%3Ass-w0rd@");
    let webhook = api.create_webhook(json!({"url": url, "headers": {"X-Api-Token": "t0ken value"}})).await;
    assert_eq!(webhook["headers"], json!({"X-Api-Token": MASK}));
    cluster.restart().await;

    let event = api.publish(json!({})).await;
    api.wait_for_delivery(event.delivery_id(), "succeeded", 1).await;
    let request = &receiver.requests()[0];
    assert_eq!(request.header("x-api-token"), Some("t0ken value"));
    assert_eq!(request.header("authorization"), Some(basic("shop@example:p:ss-w0rd").as_str()));

    let mut shown = webhook.to_string();
    let attempts = format!("deliveries/{}/attempts", event.delivery_id());
    for path in ["webhooks/merchant/acme", &format!("webhooks/{}", webhook.id()), "deliveries", &attempts] {
        shown += &api.get(path).await.expect(200).to_string();
    }
    assert!(!shown.contains("t0ken") && !shown.contains("ss-w0rd"), "{shown}");
}

#[apply(on_both_databases)]
async fn sending_back_what_was_read_keeps_the_hidden_values(site: Site) {
    let (server, receiver) = (site.serve().await, Receiver::answering(200));
    let url = receiver.url().replace("://", "://shop:password@");
    let webhook = server.api.create_webhook(json!({"url": url, "headers": {"X-Kept": "one", "X-Gone": "two"}})).await;
    let sent_after = async |change| {
        server.api.change_webhook(&webhook, change).await;
        site.catch_up().await;
        server.api.post_empty(&format!("webhooks/{}/test?wait=true", webhook.id())).await.expect(200);
        let request = receiver.requests().pop().unwrap();
        ["authorization", "x-kept", "x-gone", "x-new"].map(|name| request.header(name).unwrap_or("").to_owned())
    };
    let edited = json!({"url": webhook["url"], "headers": {"X-Kept": MASK, "X-New": "three"}});
    assert_eq!(sent_after(edited).await, [&basic("shop:password"), "one", "", "three"]);
    assert_eq!(sent_after(json!({"url": receiver.url(), "headers": null})).await, ["", "", "", ""]);
}

#[tokio::test]
async fn a_masked_value_cannot_be_carried_to_another_host() {
    let site = Site::sqlite();
    let server = site.payhook("api").start().await;
    let webhook = server.api.create_webhook(json!({"url": "https://shop:password@shop.example/"})).await;
    let moved = json!({"url": webhook.text("url").replace("shop.example", "other.example")});
    server.api.patch(&format!("webhooks/{}", webhook.id()), moved).await.expect_problem(422, "url");
    server.api.try_create_webhook(json!({"headers": {"X-Token": MASK}})).await.expect_problem(422, "X-Token");
}

#[tokio::test]
async fn a_header_that_breaks_a_line_or_overrides_ours_is_refused() {
    let site = Site::sqlite();
    let server = site.payhook("api").start().await;
    let path = format!("webhooks/{}", server.api.create_webhook(json!({})).await.id());
    let reserved = [
        "Host",
        "content-length",
        "Content-Type",
        "Transfer-Encoding",
        "Connection",
        "Upgrade",
        "TE",
        "Expect",
        "Proxy-Authorization",
        "Webhook-Id",
        "x-sbtcpay-signature",
    ];
    let broken = ["s3cret\r\nX-Other: 1", "s3cret\nx", "s3cret\u{0}"].map(|value| ("X-Token", value));
    for (name, value) in reserved.map(|name| (name, "s3cret")).into_iter().chain(broken) {
        let fields = json!({"headers": {name: value}});
        for reply in [server.api.try_create_webhook(fields.clone()).await, server.api.patch(&path, fields).await] {
            reply.expect_problem(422, name);
            assert!(!reply.text.contains("s3cret"), "{}", reply.text);
        }
    }
    for (fields, cause) in [
        (json!({"headers": {"X-A\r\nX-B": "1"}}), "headers"),
        (json!({"headers": {"X-Twice": "1", "x-twice": "2"}}), "x-twice"),
        (json!({"url": "https://shop:a%0D%0Ab@shop.example/"}), "url"),
        (json!({"url": "https://shop:pw@shop.example/", "headers": {"Authorization": "Bearer x"}}), "Authorization"),
    ] {
        server.api.try_create_webhook(fields).await.expect_problem(422, cause);
    }
    server.api.patch(&path, json!({"headers": {"Authorization": "Bearer x", "X-Signature": "1"}})).await.expect(200);
    server.api.patch(&path, json!({"provider": "bidali"})).await.expect_problem(422, "X-Signature");
}
