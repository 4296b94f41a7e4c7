//! Receivers as they really are. Each gets a right, recorded outcome in bounded time and memory.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use hyper::Version;
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::TcpStream;

use crate::support::*;

/// Registers a webhook with one attempt for a merchant of its own, and gives that attempt.
pub async fn attempt(api: &Api, webhook: Value) -> Value {
    let merchant = json!({"merchantId": uuid::Uuid::new_v4().to_string()});
    api.create_webhook(merged(merged(json!({"retrySchedule": [], "timeoutMs": 50_000}), merchant.clone()), webhook))
        .await;
    let event = api.publish(merchant).await;
    let delivery = api.wait_for(&format!("deliveries/{}", event.delivery_id()), json!({"attempts": 1})).await;
    let attempt = api.attempts(delivery.id()).await.remove(0);
    assert_eq!(delivery["status"], if attempt["errorKind"].is_null() { "succeeded" } else { "failed" });
    attempt
}

#[track_caller]
pub fn assert_failed(attempt: &Value, kind: &str, cause: &str) {
    assert!(attempt["errorKind"] == kind && attempt.text("error").contains(cause), "{attempt}");
}

/// False if the connection ended first.
pub async fn read_request(stream: &mut TcpStream) -> bool {
    let (mut reader, mut line, mut length) = (BufReader::new(stream), String::new(), 0);
    while line != "\r\n" {
        line.clear();
        if reader.read_line(&mut line).await.unwrap_or(0) == 0 {
            return false;
        }
        length = line.strip_prefix("Content-Length:").map_or(length, |value| value.trim().parse().unwrap());
    }
    reader.read_exact(&mut vec![0; length]).await.is_ok()
}

/// Answers with `start`, then with `piece` after each `pause` for as long as it is listened to.
fn endless(start: &'static str, piece: String, pause: Duration) -> Listener {
    Listener::start(move |mut stream| {
        let piece = piece.clone();
        async move {
            read_request(&mut stream).await;
            stream.write_all(start.as_bytes()).await.ok();
            while stream.write_all(piece.as_bytes()).await.is_ok() {
                tokio::time::sleep(pause).await;
            }
        }
    })
}

/// Answers with these bytes and hangs up.
pub fn saying(answer: &'static [u8]) -> Listener {
    Listener::start(move |mut stream| async move {
        read_request(&mut stream).await;
        stream.write_all(answer).await.ok();
    })
}

#[apply(on_both_databases)]
async fn a_huge_or_endless_answer_is_cut_off(site: Site) {
    let (server, block) = (site.serve().await, "x".repeat(0x10000));
    for (start, piece, status) in [
        ("HTTP/1.1 200 OK\r\nContent-Length: 1000000000000\r\n\r\n", block.clone(), 200),
        ("HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n", format!("10000\r\n{block}\r\n"), 200),
        ("HTTP/1.0 500 Oops\r\n\r\n", block.clone(), 500),
    ] {
        let receiver = endless(start, piece, Duration::ZERO);
        let attempt = attempt(&server.api, json!({"url": receiver.url()})).await;
        attempt.assert_has(json!({"responseStatus": status, "responseBody": block[..4096]}));
        assert_eq!(attempt["errorKind"].is_null(), status == 200);
    }
    let headers = endless("HTTP/1.1 200 OK\r\nX-Padding: ", block, Duration::ZERO);
    assert_failed(&attempt(&server.api, json!({"url": headers.url()})).await, "connect", "not valid HTTP");
    assert!(server.peak_memory_mib().is_none_or(|peak| peak < 120));
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn an_answer_that_drips_ends_at_the_timeout() {
    let site = Site::sqlite();
    let server = site.serve().await;
    let drip = async |start, piece: &str, provider: &str| {
        let receiver = endless(start, piece.to_owned(), Duration::from_millis(100));
        attempt(&server.api, json!({"url": receiver.url(), "timeoutMs": 3000, "provider": provider})).await
    };
    let (head, hints, body, needed_body) = tokio::join!(
        drip("HTTP/1.1 200 OK\r\nX-Slow: ", "x", "sbtcpay"),
        drip("", "HTTP/1.1 102 Processing\r\n\r\n", "sbtcpay"),
        drip("HTTP/1.1 200 OK\r\n\r\n", "x", "sbtcpay"),
        drip("HTTP/1.1 200 OK\r\n\r\n", "x", "cpay"),
    );
    assert_failed(&head, "timeout", "3000 ms");
    assert_failed(&hints, "timeout", "3000 ms");
    // The status has said yes, and this provider asks for no more.
    body.assert_has(json!({"responseStatus": 200, "errorKind": null}));
    assert_failed(&needed_body, "timeout", "did not finish");
}

#[apply(on_both_databases)]
async fn an_answer_that_is_not_text_is_logged_as_text(site: Site) {
    let server = site.serve().await;
    for (body, logged) in [
        (b"a\0b".to_vec(), "a\u{FFFD}b".to_owned()),
        (b"\x89PNG\xff".to_vec(), "\u{FFFD}PNG\u{FFFD}".to_owned()),
        // The limit falls inside a character.
        ("€".repeat(2000).into_bytes(), "€".repeat(1365)),
    ] {
        let receiver =
            Receiver::scripted(move |_| Answer::status(200).header("content-encoding", "gzip").body(body.clone()));
        let taken = attempt(&server.api, json!({"url": receiver.url()})).await;
        taken.assert_has(json!({"responseBody": logged, "errorKind": null}));
        let refused = attempt(&server.api, json!({"url": receiver.url(), "provider": "cpay"})).await;
        refused.assert_has(json!({"responseBody": logged, "errorKind": "body"}));
    }
}

#[apply(on_both_databases)]
async fn an_answer_that_is_not_http_or_is_missing_is_a_failure(site: Site) {
    let server = site.serve().await;
    for (answer, cause) in
        [(&b"\0\xffSSH-2.0\r\n\r\n"[..], "not valid HTTP"), (b"", "closed"), (b"HTTP/1.1 2", "closed")]
    {
        let receiver = saying(answer);
        assert_failed(&attempt(&server.api, json!({"url": receiver.url()})).await, "connect", cause);
    }
    let nobody = format!("http://127.0.0.1:{}/hook", unused_port());
    assert_failed(&attempt(&server.api, json!({"url": nobody})).await, "connect", "refused");
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_redirect_to_a_page_that_answers_200_is_a_failure() {
    let site = Site::sqlite();
    let (server, page) = (site.serve().await, Receiver::answering(200));
    for status in [301, 302, 303, 307, 308] {
        let location = page.url();
        let receiver = Receiver::scripted(move |_| Answer::status(status).header("location", &location));
        assert_failed(&attempt(&server.api, json!({"url": receiver.url()})).await, "status", &page.url());
    }
    assert_eq!(page.count(), 0);
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_connection_closed_as_it_is_reused_uses_no_attempt() {
    let site = Site::sqlite();
    let server = site.serve().await;
    for resets in [false, true] {
        let dropped = Arc::new(AtomicUsize::new(0));
        let counter = dropped.clone();
        let receiver = Listener::start(move |mut stream| {
            let counter = counter.clone();
            async move {
                read_request(&mut stream).await;
                stream.write_all(b"HTTP/1.1 200 OK\r\nContent-Length: 0\r\n\r\n").await.ok();
                // To close with bytes unread sends a reset.
                let reused = if resets { stream.read_u8().await.is_ok() } else { read_request(&mut stream).await };
                counter.fetch_add(reused.into(), SeqCst);
            }
        });
        for _ in 0..6 {
            let attempt = attempt(&server.api, json!({"url": receiver.url()})).await;
            attempt.assert_has(json!({"responseStatus": 200, "errorKind": null}));
        }
        assert!(dropped.load(SeqCst) > 0);
    }
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_name_that_fails_to_resolve_once_is_tried_again() {
    let mut site = Site::sqlite();
    let clock = site.clock();
    let (server, receiver) = (site.serve().await, Receiver::answering(200));
    server.api.create_webhook(json!({"url": receiver.url_at("shop.example"), "retrySchedule": [600]})).await;
    let event = server.api.publish(json!({})).await;
    server.api.wait_for_delivery(event.delivery_id(), "retrying", 1).await;
    assert_failed(&server.api.attempts(event.delivery_id()).await[0], "dns", "shop.example");

    site.set_hosts(&[("127.0.0.1", "shop.example")]);
    clock.advance(minutes(20)).await;
    server.api.wait_for_delivery(event.delivery_id(), "succeeded", 2).await;
}

pub async fn trusting(site: &Site, authority: &Authority) -> Process {
    site.payhook("serve").set("ca-file", site.write("ca.pem", authority.pem())).start().await
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_good_certificate_works_over_http_1_and_2() {
    let (site, authority) = (Site::sqlite(), Authority::generate());
    let server = trusting(&site, &authority).await;
    for (protocols, version) in
        [(&["h2", "http/1.1"][..], Version::HTTP_2), (&["http/1.1"], Version::HTTP_11), (&[], Version::HTTP_11)]
    {
        let receiver = Receiver::over_tls(&authority.issue("localhost"), protocols);
        let secret = "a-secret-that-the-receiver-has";
        let attempt = attempt(&server.api, json!({"url": receiver.url_at("localhost"), "secret": secret})).await;
        attempt.assert_has(json!({"responseStatus": 200, "errorKind": null}));
        let request = &receiver.requests()[0];
        assert!(request.version == version && request.is_signed_with(secret), "{request:?}");
    }
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_bad_certificate_is_named_and_gets_no_request() {
    let (site, authority) = (Site::sqlite(), Authority::generate());
    let server = trusting(&site, &authority).await;
    for (identity, cause) in [
        (authority.issue_expired("localhost"), "expired"),
        (Identity::self_signed("localhost"), "self-signed"),
        (Authority::generate().issue("localhost"), "trusted"),
        (authority.issue("other.example"), "another host"),
    ] {
        let receiver = Receiver::over_tls(&identity, &["h2", "http/1.1"]);
        assert_failed(&attempt(&server.api, json!({"url": receiver.url_at("localhost")})).await, "tls", cause);
        assert_eq!(receiver.count(), 0);
    }
    let plain = Receiver::answering(200);
    let url = plain.url().replace("http:", "https:");
    assert_failed(&attempt(&server.api, json!({"url": url})).await, "tls", "did not speak TLS");
}
