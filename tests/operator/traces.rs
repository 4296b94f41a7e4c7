//! Traces, as a collector gets them in OTLP's JSON.

use crate::support::*;

const TRACE: &str = "0af7651916cd43dd8448eb211c80319c";
const CALLER: &str = "b7ad6b7169203331";

fn traceparent() -> String {
    format!("00-{TRACE}-{CALLER}-01")
}

fn traced(site: &Site, command: &str, collector: &Receiver) -> Launch {
    let launch = site.payhook(command).env("OTEL_EXPORTER_OTLP_TRACES_ENDPOINT", collector.url());
    launch.env("OTEL_EXPORTER_OTLP_PROTOCOL", "http/json").env("OTEL_BSP_SCHEDULE_DELAY", 50).env("NO_PROXY", "*")
}

async fn wait_for_spans(collector: &Receiver, count: usize) -> Vec<Value> {
    eventually(&format!("{count} spans"), async || {
        let exports = collector.requests().into_iter().map(|request| request.json());
        let spans = exports.flat_map(|export| export["resourceSpans"][0]["scopeSpans"][0].items("spans").to_vec());
        Some(Vec::from_iter(spans)).filter(|spans| spans.len() >= count)
    })
    .await
}

async fn publish(api: &Api) -> Value {
    let event = Api::event(json!({"data": {"card": "marked-data"}}));
    Reply::to(api.json_request("POST", "events", event).header("traceparent", traceparent())).await.expect(202)
}

#[apply(on_both_databases)]
async fn one_payment_is_one_trace_across_processes_and_restarts(site: Site) {
    let (collector, receiver) = (Receiver::answering(200), Receiver::answering(500));
    let node = traced(&site, "api", &collector).set("log-level", "debug").start().await;
    let url = format!("{}/marked-path?token=marked-query", receiver.url());
    let webhook = node.api.create_webhook(json!({"url": url, "secret": "marked-secret", "retrySchedule": []})).await;
    let event = publish(&node.api).await;
    let mut dispatcher = traced(&site, "dispatcher", &collector).set("propagate-traces", true).start().await;
    node.api.wait_for_delivery(event.delivery_id(), "failed", 1).await.assert_has(json!({"traceId": TRACE}));
    dispatcher.restart().await;
    receiver.now_answer(200);
    act(&node.api, &webhook, "retry", json!({})).await.expect(202);

    let spans = wait_for_spans(&collector, 4).await;
    let named = |name: &'static str| Vec::from_iter(spans.iter().filter(move |span| span["name"] == name));
    let (&[publish], &[wait], attempts) = (&named("publish")[..], &named("wait")[..], named("attempt")) else {
        panic!("{spans:?}")
    };
    publish.assert_has(json!({"traceId": TRACE, "parentSpanId": CALLER}));
    for span in attempts.iter().chain([&wait]) {
        span.assert_has(json!({"traceId": TRACE, "parentSpanId": publish["spanId"]}));
    }
    assert_eq!(wait["endTimeUnixNano"], attempts[0]["startTimeUnixNano"]);
    assert_eq!(Vec::from_iter(attempts.iter().map(|span| &span["status"]["code"])), [2, 0]);
    for (request, span) in receiver.requests().iter().zip(attempts) {
        assert_eq!(request.header("traceparent").unwrap(), format!("00-{TRACE}-{}-01", span.text("spanId")));
    }
    assert!(publish.to_string().contains(event.id()) && collector.request(0).text().contains(r#""payhook""#));
    assert!(collector.requests().iter().all(|export| !export.text().contains("marked")));
    for (process, message) in [(&node, "accepted an event"), (&dispatcher, "an attempt failed")] {
        assert!(process.stderr().lines().any(|line| line.contains(message) && line.contains(TRACE)), "{message}");
    }
}

#[apply(on_both_databases)]
async fn an_outbox_row_brings_its_trace_and_a_malformed_one_loses_no_event(site: Site) {
    let (collector, receiver) = (Receiver::answering(200), Receiver::answering(200));
    let server = traced(&site, "serve", &collector).start().await;
    server.api.create_webhook(json!({"url": receiver.url()})).await;
    let rows = format!("('acme', 'a', '{{}}', '{}'), ('acme', 'a', '{{}}', 'nonsense')", traceparent());
    site.sql()
        .await
        .execute(&format!("INSERT INTO payhook_outbox (merchant_id, type, data, traceparent) VALUES {rows}"))
        .await;
    let spans = wait_for_spans(&collector, 6).await;
    assert_eq!(spans.iter().filter(|span| span["traceId"] == TRACE).count(), 3);
    assert!(receiver.wait_for(2).await.iter().all(|request| request.header("traceparent").is_none()));
}

#[tokio::test]
async fn a_collector_that_hangs_holds_up_no_delivery_and_no_stop() {
    let (site, collector, receiver) = (Site::sqlite(), Receiver::behind(&Gate::closed()), Receiver::answering(200));
    let launch = traced(&site, "serve", &collector).env("OTEL_EXPORTER_OTLP_PROTOCOL", "http/protobuf");
    let mut server = launch.env("OTEL_BSP_MAX_QUEUE_SIZE", 8).env("OTEL_EXPORTER_OTLP_TIMEOUT", 600_000).start().await;
    server.api.create_webhook(json!({"url": receiver.url()})).await;
    publish(&server.api).await;
    assert_eq!(collector.wait_for(1).await[0].header("content-type"), Some("application/x-protobuf"));
    server.api.publish_all(vec![json!({}); 200]).await;
    receiver.wait_for(201).await;
    server.stop().await;
}

#[tokio::test]
async fn with_traces_off_nothing_is_stored_and_what_cannot_work_is_refused() {
    let (site, collector) = (Site::sqlite(), Receiver::answering(200));
    let server = traced(&site, "serve", &collector).env("OTEL_SDK_DISABLED", "true").start().await;
    publish(&server.api).await;
    assert_eq!(site.sql().await.count("events WHERE traceparent IS NULL").await, 1);
    site.payhook("serve --propagate-traces").run().await.failed_with("OTEL_EXPORTER_OTLP_ENDPOINT");
    traced(&site, "serve", &collector)
        .env("OTEL_EXPORTER_OTLP_PROTOCOL", "grpc")
        .run()
        .await
        .failed_with("http/protobuf");
}
