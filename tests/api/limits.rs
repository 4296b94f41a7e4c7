//! Each limit refuses what is just past it, by name, and hostile sizes fit in a small process.

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

use crate::support::*;

const MIB: usize = 1 << 20;

/// An `api` process that dies if it asks for more than 512 MiB.
fn capped(site: &Site, flags: &str) -> Launch {
    site.payhook(&format!("api {flags}")).ulimit("-d 524288")
}

fn data_of(bytes: usize) -> Value {
    json!({"data": {"x": "x".repeat(bytes - r#"{"x":""}"#.len())}})
}

fn nested(levels: usize) -> String {
    let data = format!(r#"{{"a":{}{}}}"#, "[".repeat(levels - 1), "]".repeat(levels - 1));
    format!(r#"{{"merchantId":"acme","type":"paid","data":{data}}}"#)
}

fn batch(count: usize, fields: Value) -> Value {
    json!({"events": vec![Api::event(fields); count]})
}

/// Event bytes, nesting, batch events, URL length, webhooks and waits: the last value taken and the first refused.
async fn assert_limits(api: &Api, [bytes, levels, events, length, webhooks, waits]: [usize; 6]) {
    api.publish(data_of(bytes)).await;
    api.post("events", Api::event(data_of(bytes + 1))).await.expect_problem(413, "--max-event-bytes");
    api.post("events/batch", batch(1, data_of(bytes + 1))).await.expect_problem(413, "--max-event-bytes");

    api.post("events", nested(levels)).await.expect(202);
    api.post("events", nested(levels + 1)).await.expect_problem(422, "--max-nesting");

    api.post("events/batch", batch(events, json!({}))).await.expect(202);
    api.post("events/batch", batch(events + 1, json!({}))).await.expect_problem(413, "--max-batch-events");

    let url = |length| json!({"url": format!("{:x<length$}", "https://shop.example/")});
    api.create_webhook(url(length)).await;
    api.try_create_webhook(url(length + 1)).await.expect_problem(422, "--max-url-length");

    let schedule = |waits| json!({"retrySchedule": vec![30 * 86_400; waits]});
    let spare = api.create_webhook(schedule(waits)).await;
    api.try_create_webhook(schedule(waits + 1)).await.expect_problem(422, "--max-schedule-waits");
    api.try_create_webhook(json!({"retrySchedule": [30 * 86_400 + 1]})).await.expect_problem(422, "30 days");

    for _ in 0..webhooks - 6 {
        api.create_webhook(json!({})).await;
    }
    // At once, so that a count taken outside the transaction would let too many in.
    let replies = futures_util::future::join_all((0..6).map(|_| api.try_create_webhook(json!({})))).await;
    let refused: Vec<_> = replies.iter().filter(|reply| reply.status != 201).collect();
    assert_eq!(refused.len(), 2);
    refused[0].expect_problem(422, "--max-webhooks");
    api.delete(&format!("webhooks/{}", spare.id())).await.expect(204);
    api.create_webhook(json!({})).await;
}

#[apply(on_both_databases)]
async fn each_default_limit_holds_to_the_last_unit(site: Site) {
    let server = capped(&site, "").start().await;
    server.api.post("events/batch", batch(17, data_of(MIB))).await.expect_problem(413, "--max-batch-bytes");
    server.api.post("events/batch", batch(15, data_of(MIB))).await.expect(202);
    assert_limits(&server.api, [MIB, 64, 1000, 2048, 100, 50]).await;
}

#[tokio::test]
async fn the_operator_can_raise_each_limit() {
    let site = Site::sqlite();
    let flags = "--max-event-bytes 2097152 --max-nesting 100 --max-batch-events 1500 --max-batch-bytes 20971520 \
                 --max-url-length 4000 --max-webhooks 110 --max-schedule-waits 60";
    let server = capped(&site, flags).start().await;
    server.api.post("events/batch", batch(17, data_of(MIB))).await.expect(202);
    assert_limits(&server.api, [2 * MIB, 100, 1500, 4000, 110, 60]).await;
}

#[tokio::test]
async fn only_the_start_of_a_response_is_kept() {
    for (flags, kept) in [("", 4096), ("--max-response-bytes 10000", 10_000)] {
        let (site, receiver) = (Site::sqlite(), Receiver::scripted(|_| Answer::status(200).body("x".repeat(MIB))));
        let server = site.payhook(&format!("serve {flags}")).start().await;
        server.api.create_webhook(json!({"url": receiver.url()})).await;
        let event = server.api.publish(json!({})).await;
        assert_eq!(
            server.api.wait_for_delivery(event.delivery_id(), "succeeded", 1).await.text("responseBody").len(),
            kept
        );
    }
}

#[tokio::test]
async fn a_merchants_key_is_rate_limited_and_no_other_suffers() {
    let site = Site::sqlite();
    let server = capped(&site, "--key-rate-limit 2").start().await;
    let (noisy, quiet) =
        (server.api.as_role("read", Some("noisy")).await, server.api.as_role("read", Some("quiet")).await);
    let replies = futures_util::future::join_all((0..50).map(|_| noisy.get("events"))).await;
    let refused = replies.iter().find(|reply| reply.status != 200).unwrap();
    refused.expect_problem(429, "--key-rate-limit");
    assert_eq!(refused.header("retry-after"), Some("1"));

    quiet.get("events").await.expect(200);
    let platform = server.api.as_role("publish", None).await;
    futures_util::future::join_all((0..50).map(|_| platform.publish(json!({})))).await;
    eventually("the key to be let in again", async || noisy.get("events").await.status == 200).await;
}

#[tokio::test]
async fn bodies_built_to_blow_up_a_parser_are_refused() {
    let site = Site::sqlite();
    let server = capped(&site, "").start().await;
    let api = &server.api;
    api.post("events", nested(400_000)).await.expect_problem(422, "--max-nesting");
    let empty_events = format!(r#"{{"events":[{}0]}}"#, "0,".repeat(8_000_000));
    api.post("events/batch", empty_events).await.expect_problem(413, "--max-batch-events");
    let deep = format!("{}{}", "[".repeat(20_000), "]".repeat(20_000));
    for field in ["filter", "headers", "events", "unknown"] {
        let webhook =
            format!(r#"{{"merchantId":"acme","url":"https://shop.example/","{field}":{{"a":{deep}}},"events":["*"]}}"#);
        api.post("webhooks", webhook).await.expect_problem(422, field);
    }
    let many_headers: Value = (0..2000).map(|n| (format!("X-{n}"), "1")).collect();
    for (field, value) in [
        ("events", (0..2001).map(|n| format!("t{n}")).collect()),
        ("headers", many_headers),
        ("description", "x".repeat(50_000).into()),
        ("secret", "x".repeat(50_000).into()),
    ] {
        api.try_create_webhook(json!({field: value})).await.expect_problem(422, field);
    }
    let echoed = api.post("events", json!({"x".repeat(500_000): 1})).await;
    assert!(echoed.status == 422 && echoed.text.len() < 2000, "{} bytes", echoed.text.len());
}

fn head(path: &str, key: &str, framing: &str) -> String {
    format!("POST /api/v1/{path} HTTP/1.1\r\nHost: payhook\r\nAuthorization: Bearer {key}\r\n{framing}\r\n\r\n")
}

async fn open(api: &Api, start: &str) -> TcpStream {
    let mut stream = TcpStream::connect(api.address()).await.unwrap();
    stream.write_all(start.as_bytes()).await.unwrap();
    stream
}

/// What the server says before it hangs up.
async fn last_words(mut stream: impl AsyncReadExt + Unpin) -> String {
    let mut said = Vec::new();
    tokio::time::timeout(PATIENCE, stream.read_to_end(&mut said)).await.expect("the connection to close").ok();
    String::from_utf8(said).unwrap()
}

#[tokio::test]
async fn a_huge_body_is_refused_without_being_read() {
    let site = Site::sqlite();
    let server = capped(&site, "").start().await;
    for (path, key, status) in [("events", ADMIN_KEY, 413), ("webhooks", ADMIN_KEY, 413), ("events", "unknown", 401)] {
        let said = last_words(open(&server.api, &head(path, key, "Content-Length: 10000000000")).await).await;
        assert!(said.starts_with(&format!("HTTP/1.1 {status}")), "{said}");
    }

    let (reading, mut writing) =
        open(&server.api, &head("events", ADMIN_KEY, "Transfer-Encoding: chunked")).await.into_split();
    let sender = tokio::spawn(async move {
        let chunk = format!("10000\r\n{}\r\n", " ".repeat(0x10000));
        for _ in 0..16 * 1024 {
            writing.write_all(chunk.as_bytes()).await?;
        }
        std::io::Result::Ok(())
    });
    let said = last_words(reading).await;
    sender.abort();
    assert!(said.starts_with("HTTP/1.1 413") && said.contains("--max-event-bytes"), "{said}");
    server.api.publish(json!({})).await;
}

#[tokio::test]
async fn many_large_bodies_at_once_get_a_503_and_not_the_whole_memory() {
    let site = Site::sqlite();
    let server = capped(&site, "").start().await;
    let start = head("events/batch", ADMIN_KEY, &format!("Content-Length: {}", 15 * MIB));
    let most_of_it = vec![b' '; 15 * MIB - 1];
    let mut streams = Vec::new();
    for _ in 0..50 {
        let mut stream = open(&server.api, &start).await;
        stream.write_all(&most_of_it).await.ok();
        streams.push(stream);
    }
    let said = last_words(streams.pop().unwrap()).await.to_lowercase();
    assert!(said.starts_with("http/1.1 503") && said.contains("retry-after"), "{said}");
    drop(streams);
    let large = batch(8, data_of(MIB)).to_string();
    eventually("room again", async || {
        Reply::try_to(server.api.json_request("POST", "events/batch", &large))
            .await
            .is_ok_and(|reply| reply.status == 202)
    })
    .await;
}

#[tokio::test]
async fn slow_clients_time_out_and_delay_nobody() {
    let site = Site::sqlite();
    let server = capped(&site, "--request-timeout-seconds 2").start().await;
    let api = &server.api;
    let start = head("events", ADMIN_KEY, "Content-Length: 10000");
    let health = "GET /healthz HTTP/1.1\r\nHost: payhook\r\n\r\n";
    let mut stalled = Vec::new();
    for sent in ["", &start[..30], &start, health, &format!("{health}{}", &start[..30])].repeat(20) {
        stalled.push(open(api, sent).await);
    }
    api.publish(json!({})).await;

    // A client that keeps sending a little is bound by the same deadline.
    let drip = async |opening: &str| {
        let (reading, mut writing) = open(api, opening).await.into_split();
        let dripping = async {
            while writing.write_all(b"x").await.is_ok() {
                tokio::time::sleep(Duration::from_millis(100)).await;
            }
            std::future::pending().await
        };
        tokio::select! { said = last_words(reading) => said, never = dripping => never }
    };
    let second_request = format!("{health}GET /");
    let (body, ..) = tokio::join!(drip(&start), drip("GET /"), drip(&second_request));
    assert!(body.starts_with("HTTP/1.1 408") && body.contains("--request-timeout-seconds"), "{body}");
    futures_util::future::join_all(stalled.into_iter().map(last_words)).await;
}
