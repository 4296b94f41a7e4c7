//! What goes over a connection to a receiver, and when one is reused or closed.

use std::collections::HashSet;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use tokio::io::{AsyncReadExt, AsyncWriteExt};

use super::receivers::{attempt, read_request, trusting};
use crate::support::*;

const YES: &[u8] = b"HTTP/1.1 200 OK\r\nContent-Length: 0\r\n\r\n";

/// Runs `serve` for each connection, and counts those for which it ends with true.
fn counting<F: Future<Output = bool> + Send + 'static>(
    serve: impl Fn(tokio::net::TcpStream) -> F + Send + 'static,
) -> (Listener, Arc<AtomicUsize>) {
    let count = Arc::new(AtomicUsize::new(0));
    let counter = count.clone();
    let listener = Listener::start(move |stream| {
        let (counter, served) = (counter.clone(), serve(stream));
        async move {
            counter.fetch_add(served.await.into(), SeqCst);
        }
    });
    (listener, count)
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn webhooks_of_one_origin_share_a_connection_and_each_gets_its_own_path() {
    let (site, authority) = (Site::sqlite(), Authority::generate());
    let (server, identity) = (trusting(&site, &authority).await, authority.issue("localhost"));
    let over_tls = |protocol| Receiver::over_tls(&identity, &[protocol]);
    for receiver in [Receiver::answering(200), over_tls("http/1.1"), over_tls("h2")] {
        for (given, sent) in [("", ""), ("/é x?a=[1]|{2}&b=%2F#part", "/%C3%A9%20x?a=[1]|{2}&b=%2F"), ("?", "?")] {
            let attempt = attempt(&server.api, json!({"url": receiver.url_at("LocalHost") + given})).await;
            attempt.assert_has(json!({"responseStatus": 200}));
            let request = receiver.requests().pop().unwrap();
            assert_eq!(request.uri.path_and_query().unwrap().as_str(), format!("/hook{sent}"));
            let host = request.header("host").or(request.uri.authority().map(|authority| authority.as_str()));
            assert_eq!(host.unwrap(), format!("localhost:{}", receiver.port()));
            assert_eq!(request.header("content-length").unwrap(), request.body.len().to_string());
        }
        assert_eq!(receiver.requests().iter().map(|request| request.peer).collect::<HashSet<_>>().len(), 1);
    }
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_receiver_that_says_yes_first_still_gets_the_whole_request() {
    let site = Site::sqlite();
    let (server, gate) = (site.payhook("serve --max-event-bytes 16000000").start().await, Gate::closed());
    let (reading, answered) = (gate.clone(), Gate::closed());
    let answering = answered.clone();
    let (receiver, whole) = counting(move |mut stream| {
        let (reading, answering) = (reading.clone(), answering.clone());
        async move {
            stream.peek(&mut [0]).await.unwrap();
            stream.write_all(YES).await.unwrap();
            answering.open();
            reading.pass().await;
            read_request(&mut stream).await
        }
    });
    server.api.create_webhook(json!({"url": receiver.url()})).await;
    // More than the sockets hold between them.
    let event = server.api.publish(json!({"data": {"note": "x".repeat(12_000_000)}})).await;
    answered.pass().await;
    site.catch_up().await;
    gate.open();
    eventually("the whole request", async || whole.load(SeqCst) == 1).await;
    server.api.wait_for_delivery(event.delivery_id(), "succeeded", 1).await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn an_idle_connection_is_closed_once_the_receiver_has_closed_its_end() {
    let site = Site::sqlite();
    let (server, gate) = (site.serve().await, Gate::closed());
    let idle = gate.clone();
    let (receiver, closed) = counting(move |mut stream| {
        let idle = idle.clone();
        async move {
            read_request(&mut stream).await;
            stream.write_all(YES).await.unwrap();
            idle.pass().await;
            stream.shutdown().await.unwrap();
            stream.read_u8().await.is_err()
        }
    });
    attempt(&server.api, json!({"url": receiver.url()})).await.assert_has(json!({"responseStatus": 200}));
    gate.open();
    eventually("the close", async || closed.load(SeqCst) == 1).await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn the_rest_of_an_answer_that_was_cut_off_is_not_taken_for_the_next() {
    let site = Site::sqlite();
    let server = site.serve().await;
    let receiver = Receiver::scripted(|request| match request.number % 2 {
        1 => Answer::status(200).body(YES.repeat(20_000)),
        _ => Answer::status(500).body("no"),
    });
    for status in [200, 500, 200, 500] {
        attempt(&server.api, json!({"url": receiver.url()})).await.assert_has(json!({"responseStatus": status}));
    }
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn an_http_2_server_that_retires_each_connection_costs_no_attempt() {
    let (site, authority) = (Site::sqlite(), Authority::generate());
    let (server, tls) = (trusting(&site, &authority).await, authority.issue("localhost").acceptor(&["h2"]));
    let (receiver, retired) = counting(move |stream| {
        let (tls, served) = (tls.clone(), Gate::closed());
        async move {
            let service = hyper::service::service_fn(|_| {
                served.open();
                std::future::ready(hyper::Response::builder().body(String::new()))
            });
            let stream = hyper_util::rt::TokioIo::new(tls.accept(stream).await.unwrap());
            let http = hyper::server::conn::http2::Builder::new(hyper_util::rt::TokioExecutor::new());
            let mut connection = std::pin::pin!(http.serve_connection(stream, service));
            tokio::select! {
                _ = &mut connection => return false,
                () = served.pass() => connection.as_mut().graceful_shutdown(),
            }
            connection.await.ok();
            true
        }
    });
    let url = format!("https://localhost:{}/hook", receiver.address.port());
    server.api.create_webhook(json!({"url": url, "ordered": true, "retrySchedule": []})).await;
    server.api.publish_all(vec![json!({}); 30]).await;
    let deliveries = server.api.wait_for_list("deliveries?status=succeeded", 30).await;
    assert!(deliveries.iter().all(|delivery| delivery["attempts"] == 1));
    eventually("several connections", async || retired.load(SeqCst) > 1).await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_request_that_is_read_and_not_answered_goes_only_once_more() {
    const IDLE: usize = 4;
    let (site, gate, read) = (Site::sqlite(), Gate::closed(), Arc::new(AtomicUsize::new(0)));
    let (server, answering, counter) = (site.serve().await, gate.clone(), read.clone());
    let receiver = Listener::start(move |mut stream| {
        let (gate, read) = (answering.clone(), counter.clone());
        async move {
            while read_request(&mut stream).await && read.fetch_add(1, SeqCst) < IDLE {
                gate.pass().await;
                stream.write_all(YES).await.unwrap();
            }
        }
    });
    server.api.create_webhook(json!({"url": receiver.url(), "retrySchedule": [], "timeoutMs": 60_000})).await;
    server.api.publish_all(vec![json!({}); IDLE]).await;
    eventually("a connection for each", async || read.load(SeqCst) == IDLE).await;
    gate.open();
    server.api.wait_for_list("deliveries?status=succeeded", IDLE).await;

    server.api.wait_for_delivery(server.api.publish(json!({})).await.delivery_id(), "failed", 1).await;
    assert_eq!(read.load(SeqCst), IDLE + 2);
}
