//! From a failure to its cause, and to getting what was lost.

use crate::dashboard::Visitor;
use crate::support::*;

#[apply(on_both_databases)]
async fn one_recover_starts_where_the_outage_did_and_keeps_the_order(mut site: Site) {
    let clock = site.clock();
    let (server, receiver) = (site.serve().await, Receiver::answering(500));
    let api = &server.api;
    api.publish(json!({"id": "before"})).await;
    clock.advance(seconds(1)).await;
    let webhook = api.create_webhook(json!({"url": receiver.url(), "retrySchedule": [], "ordered": true})).await;
    for id in ["e1", "e2", "e3", "e4"] {
        let status = if matches!(id, "e1" | "e3") { "active" } else { "disabled" };
        api.change_webhook(&webhook, json!({"status": status})).await;
        if let [delivery] = api.publish(json!({"id": id})).await.items("deliveries") {
            api.wait_for_delivery(delivery.id(), "failed", 1).await;
        }
        clock.advance(days(2)).await;
    }
    receiver.now_answer(200);
    let (visitor, page) =
        (Visitor::as_role(api, "manage", Some(MERCHANT)).await, format!("/webhooks/{}", webhook.id()));
    assert!(visitor.read(&page).await.contains("Recover and resume"));
    let form = visitor.read(&format!("{page}/recover")).await;
    assert!(form.contains("Recover 4 events and resume"), "{form}");
    let since = form.split_once(r#"name="since" value=""#).unwrap().1.split('"').next().unwrap();
    visitor.post(&format!("{page}/recover"), &[("since", since), ("do", "resume")]).await.expect(303);
    api.wait_for_list("deliveries?status=succeeded", 4).await;
    assert_eq!(receiver.event_ids()[2..], ["e1", "e2", "e3", "e4"]);
    assert!(!visitor.read(&page).await.contains("Recover events"));
    assert!(visitor.read("/webhooks").await.contains(">0%<"));
}

#[apply(on_both_databases)]
async fn a_block_page_is_told_from_a_wrong_signature(mut site: Site) {
    let server = site.set("egress-ranges", "203.0.113.0/28").serve().await;
    let receiver = Receiver::scripted(|request| match request.event_id() {
        "blocked" => {
            let page = format!("<html><title>Attention Required! | Cloudflare</title>{}", " ".repeat(5000));
            let answer =
                Answer::status(403).header("set-cookie", "session=hush; Path=/").header("x-echo", "/?key=query-token");
            answer.header("server", "cloudflare").body(page)
        }
        "unsigned" => Answer::status(403).body("bad signature"),
        _ => Answer::status(200).header("server", "shop"),
    });
    let api = &server.api;
    let webhook =
        api.create_webhook(json!({"url": format!("{}?key=query-token", receiver.url()), "retrySchedule": []})).await;
    let [blocked, unsigned] = &api.publish_all(["blocked", "unsigned"].map(|id| json!({"id": id}))).await[..] else {
        panic!()
    };
    api.wait_for_list("deliveries?status=failed", 2).await;
    let attempt = &api.attempts(blocked.delivery_id()).await[0];
    attempt["responseHeaders"].assert_has(json!({"server": "cloudflare", "set-cookie": "session=********"}));
    assert!(
        attempt["responseTruncated"] == true
            && api.attempts(unsigned.delivery_id()).await[0]["responseTruncated"] == false
    );
    assert!(
        !api.as_role("read", None).await.attempts(blocked.delivery_id()).await[0].to_string().contains("query-token")
    );

    let visitor = Visitor::as_role(api, "manage", Some(MERCHANT)).await;
    let page = visitor.read(&format!("/deliveries/{}", blocked.delivery_id())).await;
    assert!(
        ["block page of Cloudflare", "203.0.113.0/28", "was cut", "set-cookie"]
            .iter()
            .all(|words| page.contains(words))
    );
    assert!(!page.contains("signature check failed") && !page.contains("hush"));
    assert!(visitor.read(&format!("/deliveries/{}", unsigned.delivery_id())).await.contains("signature check failed"));
    assert!(Visitor::with_key(api, ADMIN_KEY).await.read("/merchants").await.contains(">100%<"));

    let page = format!("/webhooks/{}", webhook.id());
    assert!(visitor.read(&page).await.contains("See the latest failure"));
    let test = api.post_empty(&format!("webhooks/{}/test?wait=true", webhook.id())).await.expect(200);
    assert_eq!(api.attempts(test.id()).await[0]["responseHeaders"], Value::Null);
    let mended = visitor.read(&page).await;
    assert!(mended.contains("Your server answers again") && !mended.contains("See the latest failure"));
    api.delete("events/blocked/data").await.expect(204);
    assert_eq!(api.attempts(blocked.delivery_id()).await[0]["responseHeaders"], Value::Null);
}
