//! Keys that leak, expire or are lost.

use crate::dashboard::Visitor;
use crate::support::*;

#[apply(on_both_databases)]
async fn a_key_can_be_told_revoked_by_value_and_left_to_expire(mut site: Site) {
    let (clock, server) = (site.clock(), site.payhook("api").start().await);
    let api = &server.api;
    let key = api.post("keys", json!({"role": "admin", "expiresAt": rfc3339(clock.now() + days(1))})).await.expect(201);
    let (holder, text) = (api.with_key(key.text("key")), key.text("key"));
    key.assert_has(json!({"hint": text[text.len() - 4..], "createdBy": "PAYHOOK_ADMIN_KEY", "lastUsedAt": null}));
    let leaked = holder.post("keys", json!({"role": "publish"})).await.expect(201);
    assert_eq!(leaked["createdBy"], key["id"]);
    api.with_key(leaked.text("key")).publish(json!({})).await;
    eventually("both uses to show", async || api.list("keys").await.iter().all(|key| key["lastUsedAt"].is_string()))
        .await;

    let pasted = json!({"key": format!(" {}\n", leaked.text("key"))});
    api.post("keys/revoke", &pasted).await.expect(204);
    api.post("keys/revoke", &pasted).await.expect(404);
    api.with_key(leaked.text("key")).post("events", Api::event(json!({}))).await.expect(401);
    api.post("keys/revoke", json!({"key": ADMIN_KEY})).await.expect_problem(409, "PAYHOOK_ADMIN_KEY");

    let visitor = Visitor::with_key(api, text).await;
    holder.publish(json!({})).await;
    clock.advance(days(2)).await;
    holder.post("events", Api::event(json!({}))).await.expect_problem(401, "expired");
    assert!(!visitor.is_signed_in().await);
    api.post("keys", json!({"role": "read", "expiresAt": LONG_AGO})).await.expect_problem(422, "expiresAt");
    assert!(site.payhook("keys revoke").set("key", text).run().await.succeeded().contains(key.id()));
}

#[apply(on_both_databases)]
async fn a_lost_master_key_costs_the_secrets_and_nothing_else(site: Site) {
    let (mut server, receiver) = (site.payhook("api").start().await, Receiver::answering(200));
    let webhook = server.api.create_webhook(json!({"url": receiver.url()})).await;
    let (event, old) = (server.api.publish(json!({})).await, server.api.as_role("admin", None).await);
    server.stop().await;
    site.payhook("keys reset-master --yes").run().await.failed_with("nothing is lost");
    let anew = |arguments| site.payhook(arguments).set("master-key", OTHER_MASTER_KEY);
    anew("keys reset-master").run().await.failed_with("nothing was changed");
    anew("keys reset-master --yes").run().await.succeeded();

    let server = anew("serve").start().await;
    let (api, path) = (&server.api, format!("webhooks/{}", webhook.id()));
    api.with_key(old.key()).get("events").await.expect(401);
    api.delivery(event.delivery_id()).await.assert_has(json!({"waitingFor": "paused"}));
    api.patch(&path, json!({"status": "active"})).await.expect_problem(409, "secret");
    api.change_webhook(&webhook, json!({"url": receiver.url()})).await.assert_has(json!({"status": "paused"}));
    api.change_webhook(&webhook, json!({"secret": "new-secret"})).await.assert_has(json!({"status": "active"}));
    assert!(receiver.wait_for(1).await[0].is_signed_with("new-secret"));
}

#[tokio::test]
async fn a_replaced_master_key_file_is_kept_and_a_lost_one_made_anew() {
    let site = Site::sqlite();
    let (run, path) = (|arguments| with_data_folder(&site, arguments), site.path("data/master.key"));
    run("serve").start().await.stop().await;
    let first = std::fs::read(&path).unwrap();
    let said = run("keys rotate-master").run().await.succeeded();
    let kept = said.trim().trim_end_matches('.').rsplit('/').next().unwrap();
    assert_eq!(std::fs::read(site.path(&format!("data/{kept}"))).unwrap(), first);

    std::fs::remove_file(&path).unwrap();
    run("serve").run().await.failed_with("reset-master");
    run("keys reset-master --yes").run().await.succeeded();
    assert!(run("serve").unset("admin-key").start().await.stdout().contains("Your admin key"));
}
