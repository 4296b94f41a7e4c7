use crate::support::*;

async fn wait_for_lines(api: &Api, lines: &[&str]) -> String {
    eventually("the metrics", async || {
        let text = api.get("/metrics").await.text;
        match lines.iter().find(|line| !text.lines().any(|found| found == **line)) {
            Some(missing) => Err(format!("no {missing} in\n{text}")),
            None => Ok(text),
        }
    })
    .await
}

#[apply(on_both_databases)]
async fn each_process_counts_its_own_work_and_shows_the_shared_state(site: Site) {
    let (server, good, bad) = (site.payhook("api").start().await, Receiver::answering(200), Receiver::answering(500));
    let api = &server.api;
    api.create_webhook(json!({"url": good.url()})).await;
    api.create_webhook(json!({"url": bad.url(), "retrySchedule": [0], "events": ["refund"]})).await;
    api.publish_all([json!({"id": "once"}), json!({"type": "refund"})]).await;
    api.post("events", Api::event(json!({"id": "once"}))).await.expect(200);
    site.sql().await.execute("INSERT INTO payhook_outbox (merchant_id, type, data) VALUES ('acme', 'a', '{}')").await;
    let waiting = [
        "payhook_events_accepted_total 3",
        "payhook_publish_duration_seconds_count 2",
        r#"payhook_http_requests_total{method="POST",route="/api/v1/webhooks",status="201"} 2"#,
        "payhook_backlog 4",
        "payhook_dispatchers 0",
        "payhook_database_up 1",
    ];
    let text = wait_for_lines(api, &waiting).await;
    let age = text.lines().find_map(|line| line.strip_prefix("payhook_oldest_due_seconds "));
    assert!(age.unwrap().parse::<f64>().unwrap() > 0.0, "{text}");

    let dispatcher = site.payhook("dispatcher").start().await;
    let sent = [
        r#"payhook_attempts_total{outcome="succeeded"} 3"#,
        r#"payhook_attempts_total{outcome="status"} 2"#,
        r#"payhook_attempts_total{outcome="dns"} 0"#,
        r#"payhook_deliveries_finished_total{status="failed"} 1"#,
        "payhook_attempt_duration_seconds_count 5",
        "payhook_backlog 0",
        "payhook_oldest_due_seconds 0.0",
        "payhook_dispatchers 1",
        "payhook_webhooks_failing 1",
    ];
    let text = wait_for_lines(&dispatcher.api, &sent).await;

    let rules = std::fs::read_to_string(repository_path("packaging/alerts.yml")).unwrap();
    let words = rules.split(|letter: char| !letter.is_ascii_lowercase() && letter != '_');
    for name in words.filter(|word| word.starts_with("payhook_")) {
        assert!(text.contains(&format!("\n{name}")), "an alert rule uses {name}, which is not in\n{text}");
    }
}

#[tokio::test]
async fn only_a_key_that_reads_all_merchants_sees_them_and_no_request_names_a_label() {
    let site = Site::sqlite();
    let server = site.serve().await;
    let api = &server.api;
    api.without_key().get("/metrics").await.expect(401);
    for (role, merchant, status) in [("read", None, 200), ("read", Some("acme"), 403), ("publish", None, 403)] {
        api.as_role(role, merchant).await.get("/metrics").await.expect(status);
    }
    for (method, path) in [("GET", "/zebra"), ("ZEBRA", "events"), ("GET", "webhooks/merchant/zebra?zebra=1")] {
        Reply::to(api.request(method, path)).await;
    }
    api.publish(json!({"merchantId": "zebra", "type": "zebra"})).await;
    let text =
        wait_for_lines(api, &[r#"payhook_http_requests_total{method="GET",route="other",status="404"} 1"#]).await;
    assert!(!text.to_lowercase().contains("zebra"), "{text}");
}

#[tokio::test]
async fn they_are_served_while_the_database_is_away() {
    let Some(cluster) = Postgres::private() else { return };
    let site = Site::on(&cluster);
    let server = site.payhook("api").start().await;
    server.api.publish(json!({})).await;
    cluster.crash();
    let text = wait_for_lines(&server.api, &["payhook_database_up 0", "payhook_events_accepted_total 1"]).await;
    assert!(!text.contains("payhook_backlog"), "{text}");
}
