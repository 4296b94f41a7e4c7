//! A fault of the proxy, or of whatever reads the log, costs no merchant anything.

use std::process::Stdio;

use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader};

use super::receivers::{attempt, read_request};
use crate::support::*;

#[apply(on_both_databases)]
async fn a_proxy_that_is_down_or_wants_credentials_uses_no_attempt_and_is_named(mut site: Site) {
    let port = unused_port();
    let server = site.set("proxy", format!("http://egress:hunter2@127.0.0.1:{port}")).serve().await;
    let mut deliveries = Vec::new();
    for scheme in ["http", "https"] {
        let webhook = json!({"merchantId": scheme, "url": format!("{scheme}://localhost:1/hook"), "retrySchedule": []});
        server.api.create_webhook(webhook).await;
        deliveries
            .push(format!("deliveries/{}", server.api.publish(json!({"merchantId": scheme})).await.delivery_id()));
    }
    let is_named = async |fault: &str| {
        let finding = format!("the proxy 127.0.0.1:{port} (--proxy) {fault}");
        eventually(&finding, async || site.payhook("doctor").run().await.stdout.contains(&finding)).await;
        for delivery in &deliveries {
            server.api.wait_for(delivery, json!({"attempts": 0, "waitingFor": "operator"})).await;
        }
    };
    is_named("cannot be reached").await;
    let answering = |status: &'static str| {
        Listener::start_at(([127, 0, 0, 1], port).into(), move |mut stream| async move {
            read_request(&mut stream).await;
            stream.write_all(format!("HTTP/1.1 {status}\r\nConnection: close\r\n\r\n").as_bytes()).await.ok();
        })
    };
    let _proxy = answering("407 Who are you");
    is_named("answered 407").await;
    assert!(!server.api.get("/metrics").await.text.contains("payhook_deliveries_postponed_total 0"));
    assert!(!server.stderr().contains("hunter2"));
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn behind_a_proxy_a_name_that_hangs_is_left_to_the_proxy() {
    let (mut site, proxy) = (Site::sqlite(), Receiver::answering(200));
    site.set_hosts(&[("hang", "shop.test")]);
    let server = site.set("proxy", format!("http://127.0.0.1:{}", proxy.port())).serve().await;
    let attempt = attempt(&server.api, json!({"url": "http://shop.test/hook", "timeoutMs": 10_000})).await;
    attempt.assert_has(json!({"responseStatus": 200}));
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_log_that_nobody_reads_loses_lines_and_stops_nothing() {
    let (site, receiver) = (Site::sqlite(), Receiver::answering(500));
    let mut command = tokio::process::Command::from(site.payhook("serve --log-level debug").command());
    let mut server = command.stdout(Stdio::piped()).stderr(Stdio::piped()).kill_on_drop(true).spawn().unwrap();
    let greeting = BufReader::new(server.stdout.as_mut().unwrap()).lines().next_line().await.unwrap().unwrap();
    let api = Api::new(greeting.rsplit(' ').next().unwrap(), ADMIN_KEY);
    api.create_webhook(json!({"url": receiver.url(), "retrySchedule": []})).await;
    api.publish_all(vec![json!({"merchantId": "nobody"}); 18_000]).await;
    api.publish_all(vec![json!({}); 20]).await;
    api.wait_for_list("deliveries?status=failed", 20).await;
    eventually("the count", async || !api.get("/metrics").await.text.contains("log_lines_dropped_total 0")).await;
}
