//! Proof before a switch: `providers compare`, the request as it was sent, and `occurredAt`.

use super::*;

const FILE: &str = r#"
description = "Acme"
body = '{"id": ${id}, "at": ${created_rfc3339}, "shop": ${merchant_id}, "amount": ${data.cents | shift(-2)}}'
timeout_ms = 5000
headers.Signature = "t=${now_unix},${signature}"
signature = { text = "${now_unix}.${body}", algorithm = "hmac-sha256" }
retry.schedule = []
test.data = '{"cents": 1}'
"#;

/// As a home-made sender would log it.
fn record(body: &str, time: &str, secret: &str) -> String {
    use hmac::{KeyInit, Mac};
    let mac =
        hmac::Hmac::<sha2::Sha256>::new_from_slice(secret.as_bytes()).unwrap().chain_update(format!("{time}.{body}"));
    let signature = format!("t={time},{}", hex::encode(mac.finalize().into_bytes()));
    let headers = json!({"Signature": [signature], "Content-Type": "application/json", "Content-Length": 9, "User-Agent": "Old/1"});
    let event = json!({"merchantId": "tea", "type": "paid", "data": {"cents": 1250}});
    json!({"event": event, "secret": "hunter2", "url": "https://shop.example/", "request": {"headers": headers, "body": body}}).to_string()
}

#[tokio::test]
async fn compare_passes_over_times_and_ids_and_names_all_else() {
    let (site, body) = (Site::sqlite(), r#"{"id":"old-7","at":"2020-02-03T04:05:06Z","shop":"tea","amount":12.50}"#);
    site.write("acme.toml", FILE);
    let compare = async |records: &[String]| {
        site.write("day.jsonl", records.join("\r\n"));
        site.payhook("providers compare acme.toml day.jsonl").run().await
    };
    assert!(
        compare(&[record(body, "1580702706", "hunter2")]).await.succeeded().contains("All 1 requests are the same")
    );
    let run = compare(&[
        record(&body.replace("12.50", "12.5"), "1580702706", "hunter2"),
        record(body, "1580702706000", "hunter2"),
        record(body, "1580702706", "another"),
        record(&body.replace(',', ", "), "1580702706", "hunter2"),
        record(&body.replace("06Z", "06.000Z"), "1580702706", "hunter2"),
        record(body, "1580702706", "hunter2"),
        "{}".to_owned(),
    ])
    .await;
    for line in [
        "line 1: the body's `amount` was 12.5, and would be 12.50",
        "line 2: the header `signature` was t=1580702706000,",
        "line 3: the header `signature`",
        "line 4: the body from byte",
        "line 5: the body's `at`",
        "line 7: it is not a record",
    ] {
        assert!(run.stdout.contains(line) && !run.stdout.contains("hunter2"), "no {line} in {}", run.stdout);
    }
    run.failed_with("6 of 7 requests differ");
}

#[tokio::test]
async fn what_each_example_renders_compares_as_the_same() {
    let (site, folder) = (Site::sqlite(), repository_path("examples/providers"));
    for file in Providers::files_in(&folder).unwrap() {
        let provider = payhook_shared::provider::Provider::from_file(&file).unwrap();
        let run = site.payhook("providers render --now-ms 1600000000000 --id old-1").args([file.display()]).run().await;
        let ((head, body), (event_type, data)) = (run.stdout.split_once("\n\n").unwrap(), provider.test_event());
        let record = json!({
            "event": {"type": event_type, "data": "DATA"}, "url": "https://example.com/hook",
            "secret": run.stderr.lines().find_map(|line| line.strip_prefix("signed with a new secret: ")),
            "publicKey": run.stderr, "values": Value::from_iter(provider.sample_values([])),
            "request": {
                "url": head.split(' ').nth(1), "body": body.strip_suffix('\n'),
                "headers": Value::from_iter(head.lines().skip(1).filter_map(|line| line.split_once(": "))),
            },
        });
        let records = site.write("records", record.to_string().replace(r#""DATA""#, data));
        site.payhook("providers compare").args([file.display().to_string(), records]).run().await.succeeded();
    }
}

#[apply(on_both_databases)]
async fn a_request_has_the_time_of_its_event_and_is_shown_after_its_file_has_changed(mut site: Site) {
    site.write("own/base.toml", FILE);
    site.write("own/acme.toml", "extends = 'base'");
    let (mut server, receiver) = (site.set("providers-dir", "own").serve().await, Receiver::answering(200));
    let api = &server.api.clone();
    api.create_webhook(json!({"url": receiver.url(), "provider": "acme"})).await;
    let fields = json!({"id": "e1", "data": {"cents": 1250}, "occurredAt": "2020-02-03T05:05:06+01:00"});
    let (event, body) =
        (api.publish(fields.clone()).await, r#"{"id":"e1","at":"2020-02-03T04:05:06Z","shop":"acme","amount":12.50}"#);
    api.wait_for_delivery(event.delivery_id(), "succeeded", 1).await;
    assert_eq!(receiver.request(0).text(), body);
    api.post("events", Api::event(merged(fields, json!({"occurredAt": null})))).await.expect_problem(409, "occurredAt");
    let insert = "INSERT INTO payhook_outbox (merchant_id, type, id, data, occurred_at)
        VALUES ('acme', 'paid', 'e1b', '{\"cents\":1250}', '2020-02-03T04:05:06Z')";
    site.sql().await.execute(insert).await;
    assert_eq!(receiver.wait_for(2).await[1].text(), body.replace("e1", "e1b"));

    site.write("own/base.toml", FILE.replace("amount", "sum"));
    server.restart().await;
    let path = format!("deliveries/{}/attempts/1/request", event.delivery_id());
    let shown = api.get(&path).await.expect(200);
    shown.assert_has(json!({"method": "POST", "url": receiver.url(), "body": body}));
    assert_eq!(shown["headers"]["Signature"].as_str(), receiver.request(0).header("signature"));
    assert_eq!(api.as_role("read", None).await.get(&path).await.expect(200)["headers"]["Signature"], "********");
    api.get(&path.replace("/1/", "/2/")).await.expect(404);
    api.delete("events/e1/data").await.expect(204);
    api.get(&path).await.expect_problem(409, "erased");
}

#[tokio::test]
async fn a_url_is_signed_as_it_was_typed_and_a_public_key_can_be_sent() {
    let mut site = Site::sqlite();
    site.write(
        "own/square.toml",
        include_str!("../../examples/providers/square.toml").replace("[headers]", "[headers]\nSigned = '${url}'"),
    );
    site.write(
        "own/wise.toml",
        include_str!("../../examples/providers/wise.toml")
            .replace("[headers]", "[insert]\nkey = '${public_key}'\n[headers]"),
    );
    site.write("own/circle.toml", "extends = 'circle'");
    site.set("providers-dir", "own").payhook("serve").run().await.failed_with("circle");
    std::fs::remove_file(site.path("own/circle.toml")).unwrap();
    let (server, receiver) = (site.serve().await, Receiver::answering(200));
    let (api, url) = (&server.api, receiver.url().replace("/hook", ""));
    let key = api.post("signing-keys", json!({"name": "wise", "algorithm": "rsa"})).await.expect(201);
    api.create_webhook(json!({"url": url, "provider": "square", "merchantId": "square"})).await;
    api.create_webhook(json!({"url": url, "provider": "wise"})).await;
    api.publish(json!({"merchantId": "square"})).await;
    assert_eq!(receiver.wait_for(1).await[0].header("signed"), Some(&*url));
    let delivery = api.wait_for_delivery(api.publish(json!({})).await.delivery_id(), "succeeded", 1).await;
    assert_eq!(receiver.request(1).json()["key"], key["publicKey"]);
    assert_eq!(
        api.get(&format!("deliveries/{}/attempts/1/request", delivery.id())).await.expect(200)["body"],
        receiver.request(1).text()
    );
}
