//! `payhook import --from-svix`, from one payhook into another.

use super::*;

#[apply(on_both_databases)]
async fn an_import_changes_nothing_for_the_receiver(site: Site) {
    let old_site = Site::sqlite();
    let (source, receiver) = (old_site.serve().await, Receiver::answering(200));
    let old = &source.api;
    application(old, "shop.1", &receiver.url()).await;
    let headers = json!({"X-Shop": "tea", "Authorization": "Bearer hush"});
    old.put("app/shop.1/endpoint/main.1/headers", json!({"headers": headers})).await.expect(204);
    let unnamed = old.post("app", json!({"name": "No uid", "metadata": {"plan": "gold"}})).await.expect(201);
    let fields =
        json!({"url": receiver.url(), "eventTypes": ["a.b"], "channels": ["eu"], "throttleRate": 9, "disabled": true});
    let endpoint = old.post(&format!("app/{}/endpoint", unnamed.id()), &fields).await.expect(201);
    // More than a page.
    for number in 0..260 {
        let known = json!({"name": format!("t.{number}"), "description": "T", "schemas": {"1": {"type": "object"}}, "archived": number == 7});
        old.post("event-type", known).await.expect(201);
    }
    let server = site.serve().await;
    let new = &server.api;
    let import = |more: &str| {
        site.payhook(&format!("import --from-svix {} {more}", old.url("/"))).env("SVIX_AUTH_TOKEN", ADMIN_KEY)
    };
    import("--svix-token wrong").run().await.failed_with("401");
    assert!(import("--dry-run").run().await.succeeded().contains("Endpoints: would import 2"));
    assert!(new.list("merchants").await.is_empty());
    let finished = import("").run().await;
    assert!(
        finished.stderr.contains("header Authorization") && !finished.stderr.contains("hush"),
        "{}",
        finished.stderr
    );
    let printed = finished.succeeded();
    for line in ["Event types: imported 260", "Applications: imported 2", "Endpoints: imported 2"] {
        assert!(printed.contains(line), "{printed}");
    }
    new.patch("app/shop.1/endpoint/main.1/headers", json!({"headers": {"Authorization": "Bearer hush"}}))
        .await
        .expect(204);
    assert!(import("").run().await.succeeded().contains("Endpoints: imported 0, already there 2"));

    new.get(&format!("app/{}", unnamed.id()))
        .await
        .expect(200)
        .assert_has(json!({"name": "No uid", "metadata": {"plan": "gold"}}));
    new.get(&format!("app/{}/endpoint/{}", unnamed.id(), endpoint.id())).await.expect(200).assert_has(fields);
    new.get("event-type/t.7")
        .await
        .expect(200)
        .assert_has(json!({"archived": true, "schemas": {"1": {"type": "object"}}}));
    assert_eq!(new.get("app/shop.1/endpoint/main.1/secret").await.expect(200)["key"], SECRET);
    let (before, after) =
        (send(old, "shop.1", json!({"eventId": "e"})).await, send(new, "shop.1", json!({"eventId": "e"})).await);
    assert_eq!(before.id(), after.id());
    for request in receiver.wait_for(2).await {
        assert_eq!((request.header("x-shop"), request.text()), (Some("tea"), r#"{"amount":5}"#));
    }
}
