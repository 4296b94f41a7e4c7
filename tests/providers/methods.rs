//! Protocols that do not POST.

use super::*;
use crate::dashboard::Visitor;
use crate::sending::receivers::assert_failed;

const BY_GET: &str = r#"
description = "A query with a checksum of its sorted fields"
method = "GET"
encoding = "form"
body = "${data}"
timeout_ms = 5000
retry.schedule = []
fields.all = { each = "${name};${value};", join = "" }
signature = { text = "${fields.all}", algorithm = "hmac-sha256", field = "checksum" }
"#;

/// `printf 'amount;0;note;я &=%%;' | openssl dgst -sha256 -hmac shop-secret`
const CHECKSUM: &str = "24c9afa6848ac9761e6058a0614a8ff243dd4ae9104c0a19b8f65408ef280be8";

fn with_own_files(site: &mut Site) -> &mut Site {
    site.write("own/by-get.toml", BY_GET);
    site.write("own/by-put.toml", "extends = 'bidali'\nmethod = 'put'");
    site.set("providers-dir", "own")
}

#[apply(on_both_databases)]
async fn a_get_adds_its_form_to_the_query_and_has_no_body(mut site: Site) {
    let (server, receiver) = (with_own_files(&mut site).serve().await, Receiver::answering(200));
    let (api, url) = (&server.api, format!("{}?route=pay", receiver.url()));
    api.create_webhook(json!({"provider": "by-get", "url": url, "secret": "shop-secret"})).await;
    let event = api.publish(json!({"data": {"note": "я &=%", "amount": 0}})).await;
    api.wait_for_delivery(event.delivery_id(), "succeeded", 1).await;

    let request = &receiver.requests()[0];
    let query = format!("route=pay&note=%D1%8F+%26%3D%25&amount=0&checksum={CHECKSUM}");
    assert_eq!((request.method.as_str(), request.uri.query(), request.text()), ("GET", Some(&*query), ""));
    assert_eq!(["content-length", "content-type", "transfer-encoding"].map(|name| request.header(name)), [None; 3]);

    let page = format!("/deliveries/{}", event.delivery_id());
    let shown = Visitor::with_key(api, ADMIN_KEY).await.read(&page).await;
    assert!(shown.contains("<b>GET</b>") && shown.contains(CHECKSUM) && !shown.contains("--data-binary"), "{shown}");
    let masked = Visitor::with_key(api, api.as_role("read", None).await.key()).await.read(&page).await;
    assert!(masked.contains("amount=0") && !masked.contains(CHECKSUM) && !masked.contains("=pay"), "{masked}");

    let verify = async |query: &str| {
        let saved = site.write("request", format!("GET /?{query} HTTP/1.1\nHost: shop.example"));
        let arguments = ["--provider", "by-get", "--secret", "shop-secret", "--url", &url, &saved];
        site.payhook("verify").args(arguments).run().await
    };
    assert!(verify(&query).await.succeeded().contains("the signature holds"));
    verify(&query.replace("amount=0", "amount=9")).await.failed_with("does NOT hold");

    let large = api.publish(json!({"data": {"note": "x".repeat(70_000)}})).await;
    api.wait_for_delivery(large.delivery_id(), "failed", 1).await;
    assert_failed(&api.attempts(large.delivery_id()).await[0], "render", "too large for a query");
}

#[tokio::test]
async fn what_render_prints_for_a_get_or_a_put_verifies() {
    let mut site = Site::sqlite();
    let site = with_own_files(&mut site);
    for (name, method) in [("by-get", "GET "), ("by-put", "PUT ")] {
        let file = format!("own/{name}.toml");
        let request = site.payhook("providers render").args([&file, "--secret", "shop-secret"]).run().await.succeeded();
        assert!(request.starts_with(method), "{request}");
        let arguments = ["--provider", name, "--secret", "shop-secret", &site.write("request", request)];
        assert!(site.payhook("verify").args(arguments).run().await.succeeded().contains("the signature holds"));
    }
}

#[tokio::test]
async fn a_put_is_sent_as_one() {
    let mut site = Site::sqlite();
    let (server, receiver) = (with_own_files(&mut site).serve().await, Receiver::answering(200));
    server.api.create_webhook(json!({"provider": "by-put", "url": receiver.url()})).await;
    server.api.publish(json!({})).await;
    receiver.wait_for(1).await;
    assert_eq!(receiver.requests()[0].method.as_str(), "PUT");
}

#[tokio::test]
async fn a_get_that_cannot_be_honoured_is_refused() {
    let site = Site::sqlite();
    for (file, cause) in [
        (BY_GET.replace("\"form\"", "\"json\""), "add encoding = \"form\""),
        (format!("{BY_GET}query.a = 'b'"), "cannot be used with GET"),
    ] {
        let run = site.payhook("providers check").args([site.write("acme.toml", file)]).run().await;
        assert!(format!("{}{}", run.stdout, run.stderr).contains(cause), "{}{}", run.stdout, run.stderr);
    }
}
