//! HTTPS only and public addresses only. Every address that a dispatcher could dial here is loopback: the others are
//! shown only to an `api` process, which dials nothing.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use crate::support::*;

/// A listener that counts connections, since a refusal must come before even that.
fn tripwire() -> (Listener, Arc<AtomicUsize>) {
    let connections = Arc::new(AtomicUsize::new(0));
    let counter = connections.clone();
    let listener = Listener::start(move |_| {
        counter.fetch_add(1, SeqCst);
        async {}
    });
    (listener, connections)
}

async fn assert_blocked(api: &Api, event: &Value, flag: &str) {
    let attempt = eventually("an attempt", async || api.attempts(event.delivery_id()).await.pop()).await;
    assert_eq!(attempt["errorKind"], "blocked", "{attempt}");
    assert!(attempt.text("error").contains(flag), "{attempt}");
}

#[tokio::test]
async fn by_default_http_and_private_addresses_are_refused_with_the_flag_that_allows_them() {
    let site = Site::sqlite();
    let server = site.payhook("api").without_dev().start().await;
    let webhook = server.api.create_webhook(json!({"url": "https://shop.example/hook"})).await;
    for (url, flag) in [
        ("http://shop.example/hook", "--allow-http"),
        ("https://127.0.0.1/", "--allow-networks"),
        ("https://10.0.0.7/", "--allow-networks"),
        ("https://[::1]/", "--allow-networks"),
        ("https://[::ffff:127.0.0.1]/", "--allow-networks"),
        ("https://2130706433/", "--allow-networks"),
        ("https://0x7f.1/", "--allow-networks"),
        ("https://0177.0.0.1/", "--allow-networks"),
        ("https://127.1./", "--allow-networks"),
        ("https://①②⑦.0.0.1/", "--allow-networks"),
        ("https://shop.example@127.0.0.1/", "--allow-networks"),
    ] {
        server.api.try_create_webhook(json!({"url": url})).await.expect_problem(422, flag);
        server.api.patch(&format!("webhooks/{}", webhook.id()), json!({"url": url})).await.expect_problem(422, flag);
    }
}

#[tokio::test]
async fn each_flag_lifts_only_its_own_refusal() {
    let site = Site::sqlite();
    let urls = ["http://shop.example/", "https://127.0.0.9/", "https://127.0.1.9/", "https://10.0.0.7/"];
    for (flags, expected) in [
        ("--allow-http", [201, 422, 422, 422]),
        ("--allow-networks 127.0.0.0/24,::1/128", [422, 201, 422, 422]),
        ("--dev", [201, 201, 201, 422]),
    ] {
        let server = site.payhook(&format!("api {flags}")).without_dev().start().await;
        for (url, status) in urls.into_iter().zip(expected) {
            assert_eq!(server.api.try_create_webhook(json!({"url": url})).await.status, status, "{flags} {url}");
        }
    }
}

#[apply(on_both_databases)]
async fn the_dispatcher_checks_again_when_it_dials(site: Site) {
    let lenient = site.payhook("api").start().await;
    let _strict = site.payhook("dispatcher").without_dev().start().await;
    let (listener, connections) = tripwire();
    for (origin, flag) in [
        ("http://127.0.0.1", "--allow-"),
        ("https://127.0.0.1", "--allow-networks"),
        ("https://[::ffff:127.0.0.1]", "--allow-networks"),
        ("https://localhost", "--allow-networks"),
    ] {
        let url = format!("{origin}:{}/", listener.address.port());
        lenient.api.create_webhook(json!({"merchantId": origin, "url": url})).await;
        assert_blocked(&lenient.api, &lenient.api.publish(json!({"merchantId": origin})).await, flag).await;
    }
    assert_eq!(connections.load(SeqCst), 0);
}

#[tokio::test]
async fn a_dispatcher_that_may_reach_loopback_still_refuses_http() {
    let site = Site::sqlite();
    let lenient = site.payhook("api").start().await;
    let _strict = site.payhook("dispatcher --allow-networks 127.0.0.0/8").without_dev().start().await;
    let (listener, connections) = tripwire();
    lenient.api.create_webhook(json!({"url": listener.url()})).await;
    assert_blocked(&lenient.api, &lenient.api.publish(json!({})).await, "--allow-http").await;
    assert_eq!(connections.load(SeqCst), 0);
}
