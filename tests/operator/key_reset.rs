use crate::support::*;

#[apply(on_both_databases)]
async fn a_key_from_the_shell_works_until_the_shell_revokes_it(site: Site) {
    let server = site.serve().await;
    let key = site.payhook("keys create --role admin --name Rescue").run().await.succeeded();
    let admin = server.api.with_key(key.trim());
    admin.publish(json!({})).await;
    let import = site.payhook("keys create --role manage --merchant-id shop --key old-shop-key");
    import.clone().run().await.succeeded();
    import.run().await.failed_with("already in use");
    server.api.with_key("old-shop-key").get("webhooks/merchant/shop").await.expect(200);
    site.payhook("keys create --role manage").run().await.failed_with("--merchant-id is required");

    let list = site.payhook("keys list").run().await.succeeded();
    let rows: Vec<Vec<&str>> = list.lines().skip(1).map(|line| line.split('\t').collect()).collect();
    assert_eq!(Vec::from_iter(rows.iter().map(|row| &row[2..])), [["manage", "shop", ""], ["admin", "", "Rescue"]]);
    assert!(site.payhook("keys list --long").run().await.succeeded().contains("\tRescue\tboth"));
    assert_eq!(site.payhook("keys list --merchant-id shop").run().await.succeeded().lines().count(), 2);

    let revoke = site.payhook("keys revoke").args([rows[1][0]]);
    revoke.clone().run().await.succeeded();
    admin.post("events", Api::event(json!({}))).await.expect(401);
    revoke.run().await.failed_with("there is no key");
}

#[apply(on_both_databases)]
async fn a_new_master_key_keeps_secrets_and_keys_and_shuts_out_the_old_one(site: Site) {
    let (mut server, receiver) = (site.serve().await, Receiver::answering(200));
    server.api.create_webhook(json!({"url": receiver.url(), "secret": "kept-secret"})).await;
    let key = server.api.post("keys", json!({"role": "publish"})).await.expect(201);

    site.payhook("keys rotate-master").run().await.failed_with("PAYHOOK_NEW_MASTER_KEY");
    site.payhook("keys rotate-master --new-master-key short").run().await.failed_with("malformed");
    let stranger = site.payhook("keys rotate-master").set("master-key", OTHER_MASTER_KEY);
    stranger.set("new-master-key", OTHER_MASTER_KEY).run().await.failed_with("master key is wrong");
    for _ in 0..2 {
        site.payhook("keys rotate-master").set("new-master-key", OTHER_MASTER_KEY).run().await.succeeded();
    }
    server.api.publish(json!({})).await;
    receiver.wait_for(1).await;
    server.stop().await;

    site.payhook("serve").run().await.failed_with("master key is wrong");
    let server = site.payhook("serve").set("master-key", OTHER_MASTER_KEY).start().await;
    server.api.with_key(key.text("key")).publish(json!({})).await;
    assert!(receiver.wait_for(2).await.iter().all(|request| request.is_signed_with("kept-secret")));
}

#[tokio::test]
async fn the_master_key_file_is_replaced_even_if_the_first_try_is_cut_short() {
    let site = Site::sqlite();
    let (run, read) = (|arguments| with_data_folder(&site, arguments), || std::fs::read(site.path("data/master.key")));
    run("serve").start().await.stop().await;
    let first = read().unwrap();
    run("keys rotate-master").run().await.succeeded();
    let second = read().unwrap();
    assert_ne!(first, second);

    // As if it had died between changing the database and moving the file.
    run("keys rotate-master").run().await.succeeded();
    site.write("data/master.key.next", read().unwrap());
    site.write("data/master.key", second);
    assert!(run("doctor").run().await.stdout.contains("run `payhook keys rotate-master` again"));
    run("keys rotate-master").run().await.succeeded();
    assert!(!site.path("data/master.key.next").exists());
    run("serve").start().await.stop().await;
}
