//! A name that is used again inherits nothing.

use crate::access::idempotency::{keyed_post, registration};
use crate::dashboard::Visitor;
use crate::support::*;

#[apply(on_both_databases)]
async fn nothing_of_an_erased_merchant_can_be_read_replayed_or_matched(site: Site) {
    let (node, mut sql) = (site.payhook("api").start().await, site.sql().await);
    let api = node.api.clone();
    let old_webhook = keyed_post(&api, "webhooks", "k", &registration()).await.expect(201);
    let old = api.publish_all((0..300).map(|n| json!({"id": format!("e{n}"), "livemode": n % 2 == 0}))).await;
    let (single, batch) = (Api::event(json!({})), json!({"events": [Api::event(json!({}))]}));
    keyed_post(&api, "events", "k", &single).await.expect(202);
    keyed_post(&api, "events/batch", "k", &batch).await.expect(202);
    sql.execute("INSERT INTO payhook_outbox (merchant_id) VALUES ('acme')").await;
    api.wait_for_list("outbox/rejected", 1).await;
    hold_jobs(&mut sql, "\nacme").await;
    api.delete("merchants/acme").await.expect(202);

    let new_webhook = keyed_post(&api, "webhooks", "k", &registration()).await.expect(201);
    assert_ne!(new_webhook["secret"], old_webhook["secret"]);
    for caller in [&api.as_role("manage", Some(MERCHANT)).await, &api] {
        let lists = [
            "events?",
            "events?type=payment.succeeded",
            "events?id=e299",
            "events?livemode=false",
            "deliveries?",
            "deliveries?eventId=e299",
            "deliveries?livemode=false",
        ];
        for list in lists {
            assert_eq!(caller.list(list).await.len(), 0, "{list}");
        }
        caller.get("events/e299").await.expect(404);
        caller.get(&format!("deliveries/{}", old[299].delivery_id())).await.expect(404);
    }
    assert_eq!(api.list("outbox/rejected").await.len(), 0);
    assert_eq!(act(&api, &new_webhook, "replay", json!({"since": LONG_AGO})).await.expect(202)["replayed"], 0);
    api.publish(json!({"id": "e298"})).await;
    keyed_post(&api, "events", "k", &single).await.expect(202);
    keyed_post(&api, "events/batch", "k", &json!({"events": [single, single]})).await.expect(202);
    sql.execute("INSERT INTO payhook_outbox (merchant_id, type, data, id) VALUES ('acme', 't', '{}', 'e297'), ('acme', NULL, NULL, NULL)").await;
    api.wait_for_list("outbox/rejected", 1).await;

    free_jobs(&mut sql).await;
    eventually("the erasure to end", async || sql.count("merchant_erasures").await == 0).await;
    assert_eq!(
        [sql.count("events").await, sql.count("delivery_queue").await, sql.count("payhook_outbox_rejected").await],
        [5, 5, 1]
    );
}

#[apply(on_both_databases)]
async fn a_merchant_with_only_rejected_rows_or_a_link_is_erased_too(site: Site) {
    let (node, mut sql) = (site.payhook("api").start().await, site.sql().await);
    let api = &node.api;
    sql.execute("INSERT INTO payhook_outbox (merchant_id) VALUES ('rows'), (' rows ')").await;
    api.wait_for_list("outbox/rejected", 2).await;
    let link = api.post("portal-links", json!({"merchantId": "link"})).await.expect(201);
    for merchant in ["merchants/rows", "merchants/link"] {
        api.delete(merchant).await.expect(202);
        eventually("the erasure to end", async || api.delete(merchant).await.status == 404).await;
    }
    assert_eq!(sql.count("payhook_outbox_rejected").await, 0);
    assert_eq!(api.without_key().get(link.text("url").split_once(&api.address()).unwrap().1).await.status, 401);
}

const TEXT: &str = "used-again-0123456789";

#[apply(on_both_databases)]
async fn a_publish_keys_text_passes_whole_to_its_next_owner(site: Site) {
    let (first, second) = tokio::join!(site.payhook("api").start(), site.payhook("api").start());
    for (merchant, mode, named) in
        [("a", "both", None), ("b", "test", None), ("b", "both", None), ("c", "both", Some("c"))]
    {
        let key = first
            .api
            .post("keys", json!({"role": "publish", "merchantId": merchant, "mode": mode, "key": TEXT}))
            .await
            .expect(201);
        let event = second.api.with_key(TEXT).publish(json!({"merchantId": named})).await;
        let stored = first.api.get(&format!("events/{}", event.id())).await.expect(200);
        stored.assert_has(json!({"merchantId": merchant, "livemode": mode != "test"}));
        first.api.delete(&format!("keys/{}", key.id())).await.expect(204);
    }
}

#[apply(on_both_databases)]
async fn a_revoked_keys_sessions_links_and_answers_are_gone_for_good(site: Site) {
    let node = site.payhook("api").start().await;
    let (api, holder, import) = (&node.api, node.api.with_key(TEXT), json!({"role": "admin", "key": TEXT}));
    let key = api.post("keys", &import).await.expect(201);
    let visitor = Visitor::with_key(api, TEXT).await;
    let link = holder.post("portal-links", json!({"merchantId": MERCHANT})).await.expect(201);
    let first = keyed_post(&holder, "webhooks", "k", &registration()).await.expect(201);
    api.delete(&format!("keys/{}", key.id())).await.expect(204);
    api.post("keys", &import).await.expect(201);

    assert!(!visitor.is_signed_in().await && Visitor::with_key(api, TEXT).await.is_signed_in().await);
    assert_eq!(api.without_key().get(link.text("url").split_once(&api.address()).unwrap().1).await.status, 401);
    assert_ne!(keyed_post(&holder, "webhooks", "k", &registration()).await.expect(201)["secret"], first["secret"]);
}

#[apply(on_both_databases)]
async fn a_name_that_is_one_merchants_uid_makes_no_other_merchant(site: Site) {
    let node = site.payhook("api").start().await;
    let api = &node.api;
    api.publish(json!({})).await;
    api.patch("app/acme", json!({"uid": "b"})).await.expect(200);
    let named = json!({"merchantId": "b"});
    for refused in [
        api.put("merchants/b", json!({})).await,
        api.try_create_webhook(named.clone()).await,
        api.post("keys", json!({"role": "manage", "merchantId": "b"})).await,
        api.post("events", Api::event(named.clone())).await,
        api.post("events/batch", json!({"events": [Api::event(json!({})), Api::event(named.clone())]})).await,
    ] {
        refused.expect_problem(409, "another merchant's `uid`");
    }
    site.sql().await.execute("INSERT INTO payhook_outbox (merchant_id, type, data) VALUES ('b', 'a', '{}')").await;
    assert!(api.wait_for_list("outbox/rejected", 1).await[0].text("reason").contains("`uid`"));
    assert_eq!(ids(&api.list("merchants").await), [MERCHANT]);

    api.patch("app/acme", json!({"uid": "c"})).await.expect(200);
    api.publish(named).await;
    api.patch("app/acme", json!({"uid": "b"})).await.expect(409);
}
