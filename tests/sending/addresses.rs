//! Names whose addresses change, drop connections, or never come.

// Elsewhere only 127.0.0.1 is set up on loopback.
#![cfg(target_os = "linux")]

use tokio::net::{TcpSocket, TcpStream};

use super::receivers::{assert_failed, attempt};
use crate::support::*;

/// Passes connections to another loopback address on to the receiver, which sees them come from there.
fn also_at(address: [u8; 4], receiver: &Receiver) -> Listener {
    let port = receiver.port();
    Listener::start_at((address, port).into(), move |mut client| async move {
        let socket = TcpSocket::new_v4().unwrap();
        socket.bind((address, 0).into()).unwrap();
        let mut server = socket.connect(([127, 0, 0, 1], port).into()).await.unwrap();
        tokio::io::copy_bidirectional(&mut client, &mut server).await.ok();
    })
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_receiver_that_moves_under_steady_traffic_is_followed_within_a_minute() {
    let (site, receiver) = (Site::sqlite(), Receiver::answering(200));
    let (server, _new) = (site.serve().await, also_at([127, 0, 0, 2], &receiver));
    site.set_hosts(&[("127.0.0.1", "shop.test")]);
    attempt(&server.api, json!({"url": receiver.url_at("shop.test")})).await;
    server.api.create_webhook(json!({"url": receiver.url_at("shop.test"), "timeoutMs": 50_000})).await;
    site.set_hosts(&[("127.0.0.2", "shop.test")]);
    eventually_within(Duration::from_secs(50) + PATIENCE, "a request to the new address", async || {
        server.api.publish(json!({})).await;
        receiver.requests().iter().any(|request| request.peer.ip().to_string() == "127.0.0.2")
    })
    .await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn an_address_that_drops_connections_gives_way_to_the_next_within_the_attempt() {
    let (site, receiver) = (Site::sqlite(), Receiver::scripted(|_| Answer::status(200).header("connection", "close")));
    // The kernel drops what comes for a listener whose queue is full.
    let socket = TcpSocket::new_v4().unwrap();
    socket.bind(([127, 0, 0, 2], receiver.port()).into()).unwrap();
    let (full, mut queued) = (socket.listen(1).unwrap(), Vec::new());
    let dial = || tokio::time::timeout(Duration::from_millis(500), TcpStream::connect(full.local_addr().unwrap()));
    while let Ok(stream) = dial().await {
        queued.push(stream);
    }
    site.set_hosts(&[("127.0.0.2", "shop.test"), ("127.0.0.1", "shop.test")]);
    let (server, webhook) = (site.serve().await, json!({"url": receiver.url_at("shop.test"), "timeoutMs": 8000}));
    attempt(&server.api, webhook.clone()).await.assert_has(json!({"responseStatus": 200}));
    let again = attempt(&server.api, webhook).await;
    assert!(again["durationMs"].as_u64() < Some(4000), "the dead address was tried first again: {again}");
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_name_that_hangs_is_a_dns_error_and_holds_one_thread() {
    let (site, receiver) = (Site::sqlite(), Receiver::answering(200));
    let names: Vec<String> = (0..40).map(|number| format!("hangs-{number}.test")).collect();
    site.set_hosts(&Vec::from_iter(
        names.iter().map(|name| ("hang", name.as_str())).chain([("127.0.0.1", "shop.test")]),
    ));
    let server = site.serve().await;
    for name in &names {
        server.api.create_webhook(json!({"url": receiver.url_at(name), "timeoutMs": 20, "retrySchedule": []})).await;
    }
    server.api.publish_all(vec![json!({}); 15]).await;
    let failed = server.api.wait_for_list("deliveries?status=failed", 600).await;
    assert_failed(&failed[0], "dns", "name servers");
    assert!(std::fs::read_dir(format!("/proc/{}/task", server.pid())).unwrap().count() < 100);
    attempt(&server.api, json!({"url": receiver.url_at("shop.test")})).await.assert_has(json!({"responseStatus": 200}));
}
