use crate::dashboard::Visitor;
use crate::support::*;

#[apply(on_both_databases)]
async fn a_querys_values_show_only_to_keys_that_may_see_secrets(site: Site) {
    let moved = |request: &Received| {
        let to = format!("https://shop:hush-3@shop.example{}&next=hush-2", request.uri);
        Answer::status(301).header("location", &to).body(format!(r#"<a href="{to}">No key hush-1</a>"#))
    };
    let (server, receiver) = (site.serve().await, Receiver::scripted(moved));
    let api = &server.api;
    let webhook = api
        .create_webhook(json!({"url": receiver.url() + "?key=hush-1", "retrySchedule": [], "provider": "qbitpay"}))
        .await;
    let called_back = api.publish(json!({"callbackUrl": receiver.url() + "?key=hush-1&n=hush-4"})).await;
    let event = api.publish(json!({})).await;
    api.wait_for_list("deliveries?status=failed", 2).await;
    let (id, delivery) = (webhook.id(), event.delivery_id());
    assert!(api.attempts(delivery).await[0].text("url").ends_with("?key=hush-1"));

    let reader = api.as_role("read", None).await;
    let mut seen = api.get("events?merchantId=_operator").await.text;
    let attempts = [&event, &called_back].map(|event| format!("deliveries/{}/attempts", event.delivery_id()));
    for path in [
        &format!("webhooks/{id}"),
        "webhooks/merchant/acme",
        "deliveries",
        &format!("deliveries/{delivery}"),
        &attempts[0],
        &attempts[1],
        "events",
    ] {
        seen += &reader.get(path).await.expect(200).to_string();
    }
    let visitor = Visitor::with_key(api, reader.key()).await;
    let of_one =
        [format!("/webhooks/{id}"), format!("/deliveries/{delivery}"), format!("/events/{}", called_back.id())];
    for page in ["", "/webhooks", "/deliveries?merchantId=acme", "/deliveries.csv", &of_one[0], &of_one[1], &of_one[2]]
    {
        seen += &visitor.read(page).await;
    }
    assert!(seen.contains("?key=********") && seen.contains("a redirect to"));
    assert!(!seen.contains("hush"), "{}", &seen[seen.find("hush").unwrap().saturating_sub(200)..][..400]);
}

#[tokio::test]
async fn a_hidden_value_goes_to_no_other_origin_without_a_word() {
    let site = Site::sqlite();
    let node = site.payhook("api").start().await;
    let webhook =
        node.api.create_webhook(json!({"url": "https://u:p@shop.example/", "headers": {"X-Token": "t"}})).await;
    let path = format!("webhooks/{}", webhook.id());
    let moved = json!({"url": "https://other.example/", "headers": webhook["headers"]});
    node.api.patch(&path, moved).await.expect_problem(422, "same host");
    let warnings =
        node.api.change_webhook(&webhook, json!({"url": "https://other.example/"})).await["warnings"].to_string();
    assert!(warnings.contains("`headers` now go to another host") && warnings.contains("no credentials"), "{warnings}");
}

#[apply(on_both_databases)]
async fn no_credential_that_was_sent_shows_in_what_came_back(site: Site) {
    let server = site.serve().await;
    let receiver = Receiver::scripted(|request| {
        let headers = request.headers.iter().map(|(name, value)| format!("{name}: {}\n", value.to_str().unwrap()));
        let (headers, key) = (String::from_iter(headers), request.header("x-api-key").unwrap());
        let answer = Answer::status(302).header("x-seen", key).header("location", &format!("/in/{key}"));
        answer.body(format!("{headers}{} as shop with hush-word", headers.replace('/', "\\/")))
    });
    let (api, headers) = (&server.api, json!({"X-Api-Key": "hush/key", "Cookie": "id=hush-cookie"}));
    api.create_webhook(
        json!({"url": receiver.url_at("shop:hush-word@127.0.0.1"), "headers": headers, "retrySchedule": []}),
    )
    .await;
    let event = api.publish(json!({})).await;
    let id = event.delivery_id();
    api.wait_for_delivery(id, "failed", 1).await;
    let request = &receiver.requests()[0];
    let sent = ["authorization", "x-sbtcpay-signature"].map(|name| request.header(name).unwrap()[7..].to_owned());
    let assert_masked = async |api: &Api| {
        let visitor = crate::dashboard::Visitor::with_key(api, api.key()).await;
        let mut seen =
            json!([api.delivery(id).await, api.attempts(id).await, api.list("deliveries").await]).to_string();
        for page in ["/deliveries".to_owned(), "/deliveries.csv".to_owned(), format!("/deliveries/{id}")] {
            seen += &visitor.read(&page).await;
        }
        assert!(seen.contains("x-api-key: ********"), "{seen}");
        for credential in ["hush", &sent[0], &sent[1]] {
            assert!(!seen.contains(credential), "{credential} shows in {seen}");
        }
    };
    assert_masked(&api.as_role("support", None).await).await;
    let mut sql = site.sql().await;
    assert!(!sql.rows("SELECT response_body, error, notes FROM delivery_attempts").await[0].concat().contains("hush"));

    // As format 2 stored it.
    sql.execute("UPDATE delivery_attempts SET response_body = 'x-api-key: hush/key', error = 'to /in/hush/key'").await;
    assert_masked(&api.as_role("read", None).await).await;
}
