use std::collections::BTreeSet;

use super::{CARD, TELLING, with_card};
use crate::api::openapi::operations;
use crate::dashboard::Visitor;
use crate::support::*;

/// Every page that links lead to, by its path.
async fn crawl(visitor: &Visitor, starts: &[String]) -> Vec<(String, String)> {
    let (mut to_visit, mut visited, mut pages) = (starts.to_vec(), BTreeSet::new(), Vec::new());
    while let Some(path) = to_visit.pop().filter(|_| pages.len() < 300) {
        if visited.insert(path.clone()) {
            let page = visitor.get(&path).await.text;
            let links = page.split(r#"href="/dashboard"#).skip(1).filter_map(|rest| rest.split('"').next());
            to_visit.extend(
                links
                    .filter(|link| !link.starts_with("/assets"))
                    .map(|link| link.replace("&#38;", "&").replace("&amp;", "&")),
            );
            pages.push((path, page));
        }
    }
    pages
}

#[apply(on_both_databases)]
async fn no_route_or_page_shows_a_redacted_value_or_lets_it_be_tested_for(mut site: Site) {
    site.write("providers/telling.toml", TELLING);
    site.set("providers-dir", "providers").set("redact-paths", "card.number").set("key-rate-limit", 10_000);
    let server = site.set("reference-paths", "orderId,card.number").serve().await;
    let (api, receiver) = (&server.api, Receiver::scripted(|request| Answer::status(400).body(request.body.clone())));
    let webhook = api.create_webhook(json!({"url": receiver.url(), "provider": "telling", "retrySchedule": []})).await;
    let event = api.publish(merged(with_card("a"), json!({"references": [CARD]}))).await;
    api.wait_for_delivery(event.delivery_id(), "failed", 1).await;
    assert!(receiver.request(0).text().contains(CARD));
    let row = format!("INSERT INTO payhook_outbox (type, data) VALUES ('bad', '{}')", with_card("b")["data"]);
    site.sql().await.execute(&row).await;
    api.wait_for_list("outbox/rejected", 1).await;

    let document = api.get("/openapi.json").await.expect(200);
    let described = operations(&document).filter_map(|(route, _)| route.strip_prefix("GET ").map(str::to_owned));
    let mut paths = Vec::new();
    for path in described {
        let path = path.replace("{number}", "1").replace("{merchantId}", MERCHANT);
        paths.extend(["a", event.delivery_id(), webhook.id(), MERCHANT].map(|id| path.replace("{id}", id)));
    }
    let endpoint = webhook.id();
    let of_svix = [
        "msg",
        "msg/a",
        "msg/a/endpoint",
        "attempt/msg/a",
        &format!("attempt/endpoint/{endpoint}"),
        &format!("endpoint/{endpoint}/msg"),
    ];
    paths.extend(of_svix.map(|path| format!("app/{MERCHANT}/{path}?with_content=true&with_msg=true")));
    let starts =
        ["", "/deliveries.csv", "/events/a", "/search?q=order-a", &format!("/deliveries/{}", event.delivery_id())]
            .map(str::to_owned);

    for (role, merchant, sees) in [
        ("admin", None, true),
        ("manage", Some(MERCHANT), true),
        ("read", None, false),
        ("support", Some(MERCHANT), false),
    ] {
        let caller = api.as_role(role, merchant).await;
        let visitor = Visitor::with_key(api, caller.key()).await;
        let mut seen = crawl(&visitor, &starts).await;
        for path in BTreeSet::from_iter(&paths) {
            seen.push((path.clone(), caller.get(path).await.text));
        }
        let telling = Vec::from_iter(seen.iter().filter(|(_, text)| text.contains("Hush")).map(|(path, _)| path));
        assert!(if sees { telling.len() > 8 } else { telling.is_empty() }, "{role}: {telling:?}");

        for list in ["events", "deliveries"] {
            assert_eq!(caller.list(&format!("{list}?reference={CARD}")).await.len(), usize::from(sees), "{role}");
            assert_eq!(caller.list(&format!("{list}?reference=order-a")).await.len(), 1);
        }
        let found = visitor.get(&format!("/search?q={CARD}")).await;
        assert_eq!(found.status == 303 || found.text.contains("/events/a"), sees, "{role}");
        let number = caller.get("events/a").await.expect(200)["data"]["card"]["number"].take();
        assert_eq!(number, if sees { CARD } else { "********" });
    }
    site.payhook("api").set("redact-paths", "$.card[0]").run().await.failed_with("with dots");
}
