//! Success rules, timeouts and whole retry schedules.

use super::BUILT_IN;
use super::*;

const HOUR: i64 = 3600;
const LONG_SCHEDULE: &[i64] = &[5, 300, 1800, 2 * HOUR, 5 * HOUR, 10 * HOUR, 14 * HOUR, 20 * HOUR, 24 * HOUR];

/// Waits in seconds, timeout in seconds, and the most jitter in percent.
fn promised(provider: &str) -> (Vec<i64>, i64, i64) {
    let in_minutes = |waits: &[i64]| waits.iter().map(|wait| wait * 60).collect();
    match provider {
        "sbtcpay" | "sbtcpay-bare" => (in_minutes(&[1, 2, 4, 8]), 10, 0),
        "qbitpay" | "qbitpay-hmac" => (in_minutes(&[15; 5]), 10, 0),
        "qiwi" => (in_minutes(&[10, 60]), 2, 0),
        "cpay" => (in_minutes(&[1, 3, 9, 27, 81, 243, 729, 2187]), 10, 0),
        "bidali" => (in_minutes(&[10; 6]), 10, 0),
        "svix" => (vec![5, 300, 1800, 2 * HOUR, 5 * HOUR, 10 * HOUR, 10 * HOUR], 15, 10),
        _ => (LONG_SCHEDULE.to_vec(), 15, 10),
    }
}

#[tokio::test]
async fn the_list_gives_each_providers_schedule_and_timeout() {
    let site = Site::sqlite();
    let server = site.serve().await;
    let listed = server.api.get("providers").await.expect(200);
    assert_eq!(listed.items("data").len(), BUILT_IN);
    for (provider, name) in listed.items("data").iter().zip(PROVIDERS) {
        let (waits, timeout, _) = promised(name);
        provider.assert_has(json!({"name": name, "retrySchedule": waits, "timeoutMs": timeout * 1000}));
    }
}

/// Fails one delivery to its end, and gives the requests that it made.
async fn walk(api: &Api, clock: &Clock, provider: &str) -> Vec<Received> {
    let (waits, _, jitter_percent) = promised(provider);
    let receiver = Receiver::answering(500);
    let webhook = json!({"merchantId": provider, "provider": provider, "url": receiver.url(), "timeoutMs": 60_000});
    let webhook = api.create_webhook(webhook).await;
    let event = api.publish(json!({"merchantId": provider, "data": payment()})).await;
    let id = event.delivery_id();
    for (made, wait) in (1..).zip(&waits) {
        // The first wait of the long schedule is short enough to pass by itself on a busy machine.
        let delivery = eventually("the attempt to be recorded", async || {
            Some(api.delivery(id).await).filter(|delivery| delivery["attempts"].as_u64() >= Some(made))
        });
        let delivery = delivery.await;
        if delivery["attempts"] == made {
            clock.advance_to(delivery.time("nextAttemptAt")).await;
            let attempts = api.attempts(id).await;
            let attempt = attempts.iter().find(|attempt| attempt["number"] == made).unwrap();
            let planned = (delivery.time("nextAttemptAt") - attempt.time("attemptedAt")).num_milliseconds();
            let longest = wait * 10 * (100 + jitter_percent) + attempt["durationMs"].as_i64().unwrap() + 999;
            assert!((wait * 1000..=longest).contains(&planned), "{provider}: wait {made} was {planned} ms");
        }
    }
    let failed = api.wait_for_delivery(id, "failed", waits.len() as u32 + 1).await;
    assert_eq!(failed["nextAttemptAt"], Value::Null);

    let times: Vec<_> = api.attempts(id).await.iter().rev().map(|attempt| attempt.time("attemptedAt")).collect();
    assert!(times.windows(2).zip(&waits).all(|(pair, wait)| pair[1] - pair[0] >= seconds(*wait)), "{times:?}");
    let requests = receiver.requests();
    assert_eq!(requests.len(), waits.len() + 1);
    for request in &requests {
        assert!(request.event_id() == event.id() && is_signed_with(request, provider, webhook.text("secret")));
        assert_eq!(request.header("content-length"), Some(request.body.len().to_string().as_str()));
        assert!(request.header("user-agent").unwrap().starts_with("payhook/"));
    }
    requests
}

#[apply(on_both_databases)]
async fn each_whole_schedule_is_walked(mut site: Site) {
    let clock = site.clock();
    let server = site.serve().await;
    for provider in PROVIDERS {
        let requests = walk(&server.api, &clock, provider).await;
        let field = |name: &str| requests.iter().map(|request| request.json()[name].clone()).collect::<Vec<_>>();
        match provider {
            "qbitpay" => assert_eq!(field("pendingWebhooks"), [0, 1, 2, 3, 4, 5]),
            "qiwi" => assert!(field("messageId").windows(2).all(|pair| pair[0].is_string() && pair[0] == pair[1])),
            "standard" => {
                assert!(requests.is_sorted_by(|a, b| a.header("webhook-timestamp") < b.header("webhook-timestamp")))
            }
            _ => {}
        }
    }
}

#[tokio::test]
async fn an_answer_is_judged_by_the_webhooks_provider() {
    let site = Site::sqlite();
    let server = site.serve().await;
    for (number, (provider, status, body, error)) in [
        ("sbtcpay", 204, "", None),
        ("qiwi", 200, "", None),
        ("qiwi", 201, "", Some(("status", "QIWI needs status 200"))),
        ("cpay", 200, "\u{feff}success\r\n", None),
        ("cpay", 200, "fail", Some(("body", "CPay needs the body `success`"))),
        ("cpay", 500, "success", Some(("status", "500"))),
    ]
    .into_iter()
    .enumerate()
    {
        let receiver = Receiver::scripted(move |_| Answer::status(status).body(body));
        let merchant = number.to_string();
        let fields = json!({"merchantId": merchant, "provider": provider, "url": receiver.url(), "timeoutMs": 60_000});
        server.api.create_webhook(fields).await;
        let event = server.api.publish(json!({"merchantId": merchant, "data": payment()})).await;
        let outcome = if error.is_some() { "retrying" } else { "succeeded" };
        server.api.wait_for_delivery(event.delivery_id(), outcome, 1).await;
        if let Some((kind, sentence)) = error {
            let attempt = &server.api.attempts(event.delivery_id()).await[0];
            assert!(attempt["errorKind"] == kind && attempt.text("error").contains(sentence), "{attempt}");
        }
    }
}

#[tokio::test]
async fn qiwi_waits_two_seconds_for_an_answer() {
    let site = Site::sqlite();
    let (server, receiver) = (site.serve().await, Receiver::behind(&Gate::closed()));
    server.api.create_webhook(json!({"provider": "qiwi", "url": receiver.url()})).await;
    let event = server.api.publish(json!({"data": payment()})).await;
    server.api.wait_for_delivery(event.delivery_id(), "retrying", 1).await;
    let attempt = &server.api.attempts(event.delivery_id()).await[0];
    assert!(attempt["errorKind"] == "timeout" && attempt["durationMs"].as_i64() >= Some(1990), "{attempt}");
}

#[apply(on_both_databases)]
async fn an_event_that_lacks_a_signed_field_fails_at_once(site: Site) {
    let (server, receiver) = (site.serve().await, willing_receiver());
    server.api.create_webhook(json!({"provider": "qiwi", "url": receiver.url()})).await;
    let event = server.api.publish(json!({"data": merged(payment(), json!({"txnId": null}))})).await;
    server.api.wait_for_delivery(event.delivery_id(), "failed", 1).await;
    let attempt = &server.api.attempts(event.delivery_id()).await[0];
    assert!(attempt["errorKind"] == "render" && attempt.text("error").contains("`txnId`"), "{attempt}");
    assert_eq!(receiver.count(), 0);
}
