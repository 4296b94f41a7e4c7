//! Mail to merchants, through a real SMTP server.

use crate::dashboard::Visitor;
use crate::support::*;

fn with_mail(site: &mut Site) -> u16 {
    let port = unused_port();
    site.set("smtp-url", format!("smtp://127.0.0.1:{port}")).set("mail-from", "hooks@pay.example");
    site.set("brand-name", "Acme <Pay>").set("egress-ranges", "203.0.113.0/28");
    port
}

async fn smtp_server(site: &Site, port: u16, tls: &[&str]) -> Option<Helper> {
    let python = repository_path(".venv/bin/python");
    if !repository_path(".venv/bin/aiosmtpd").exists() {
        skip("aiosmtpd (run .ci/install/interop.sh)");
        return None;
    }
    let paths = [repository_path("tests/health/smtp_server.py"), site.path("")].map(|path| path.display().to_string());
    let port_text = port.to_string();
    let arguments = [&[&*paths[0], &port_text, &paths[1]], tls].concat();
    Some(Helper::start(&python, arguments, port).await)
}

/// All mail so far, once none waits and there are at least `count`.
async fn inbox(site: &Site, api: &Api, count: usize) -> Vec<Value> {
    eventually(&format!("{count} mails"), async || {
        let is_idle = api.get("/metrics").await.text.contains("payhook_mail_backlog 0");
        let files = sorted(std::fs::read_dir(site.path("")).unwrap().map(|entry| entry.unwrap().path()));
        let mails = files.iter().filter(|path| path.extension().is_some_and(|extension| extension == "mail"));
        let mails =
            Vec::from_iter(mails.map(|path| serde_json::from_slice::<Value>(&std::fs::read(path).unwrap()).unwrap()));
        (is_idle && mails.len() >= count).then_some(mails)
    })
    .await
}

fn subjects(mails: &[Value]) -> Vec<&str> {
    mails.iter().map(|mail| mail.text("subject").rsplit("127.0.0.1").next().unwrap().trim()).collect()
}

async fn deliver(api: &Api, status: &str) {
    api.wait_for_delivery(api.publish(json!({})).await.delivery_id(), status, 1).await;
}

#[apply(on_both_databases)]
async fn one_outage_is_one_mail_and_holds_no_secret(mut site: Site) {
    let (port, logo) = (with_mail(&mut site), site.write("logo.png", b"\x89PNG\r\n"));
    let Some(_smtp) = smtp_server(&site, port, &[]).await else { return };
    let cluster = site.set("brand-logo", logo).cluster().await;
    let (api, receiver) =
        (&cluster.api, Receiver::scripted(|_| Answer::status(403).body("<html>hush-query denied</html>")));
    api.put("merchants/acme", json!({"alertEmails": ["nobody@shop.example", "dev@shop.example"]})).await.expect(200);
    let url = format!("{}/hush-path?key=hush-query", receiver.url().replace("://", "://user:hush-password@"));
    let fields = json!({"url": url, "provider": "standard", "retrySchedule": [0, 0, 0]});
    let webhook = api.create_webhook(fields).await;
    api.publish_all(vec![json!({}); 40]).await;
    api.wait_for_list("deliveries?status=failed", 40).await;
    let mails = inbox(&site, api, 1).await;
    assert_eq!((subjects(&mails), &mails[0]["to"]), (vec!["is failing"], &json!(["dev@shop.example"])));
    let (whole, text, html) = (mails[0].to_string(), mails[0].text("plain"), mails[0].text("html"));
    assert!(["hush", webhook.text("secret"), "payhook", "token"].iter().all(|word| !whole.contains(word)), "{whole}");
    assert!(
        ["status 403", "block page", "203.0.113.0/28", "Recover"]
            .iter()
            .all(|word| text.contains(word) && html.contains(word)),
        "{whole}"
    );
    assert!(html.contains("Acme &#60;Pay&#62;") && whole.contains("image/png"), "{whole}");

    receiver.now_answer(200);
    deliver(api, "succeeded").await;
    receiver.now_answer(410);
    deliver(api, "failed").await;
    let mails = inbox(&site, api, 3).await;
    assert_eq!(subjects(&mails), ["is failing", "has recovered", "has been disabled"]);
    assert!(mails[1].text("plain").contains("may have been missed"));
}

#[apply(on_both_databases)]
async fn a_flapping_webhook_is_told_of_only_when_it_stays_down(mut site: Site) {
    let (port, clock) = (with_mail(&mut site), site.clock());
    let Some(_smtp) = smtp_server(&site, port, &[]).await else { return };
    let (server, receiver) = (site.serve().await, Receiver::answering(200));
    server.api.put("merchants/acme", json!({"alertEmails": ["dev@shop.example"]})).await.expect(200);
    server.api.create_webhook(json!({"url": receiver.url(), "retrySchedule": []})).await;
    for (answer, status) in [(500, "failed"), (200, "succeeded")].into_iter().cycle().take(13) {
        receiver.now_answer(answer);
        deliver(&server.api, status).await;
    }
    assert_eq!(subjects(&inbox(&site, &server.api, 6).await), ["is failing", "has recovered"].repeat(3));
    clock.advance(minutes(61)).await;
    assert_eq!(subjects(&inbox(&site, &server.api, 7).await)[6..], ["is failing"]);
}

#[apply(on_both_databases)]
async fn mail_outlasts_a_dead_server_and_a_crash_and_delays_no_delivery(mut site: Site) {
    let (port, clock, authority) = (with_mail(&mut site), site.clock(), Authority::generate());
    let ca_file = site.write("ca.pem", authority.pem());
    site.set("smtp-url", format!("smtp://hooks:p%40ss@localhost:{port}")).set("ca-file", ca_file);
    let (mut server, receiver) = (site.serve().await, Receiver::answering(500));
    server.api.put("merchants/acme", json!({"alertEmails": ["dev@shop.example"]})).await.expect(200);
    server.api.create_webhook(json!({"url": receiver.url(), "retrySchedule": []})).await;
    deliver(&server.api, "failed").await;
    receiver.now_answer(200);
    deliver(&server.api, "succeeded").await;
    eventually("a failed try", async || server.stderr().contains("could not send mail")).await;
    let metrics = server.api.get("/metrics").await.text;
    assert!(
        metrics.contains("payhook_mail_backlog 2") && !metrics.contains(r#"mail_attempts_total{outcome="failed"} 0"#),
        "{metrics}"
    );
    let doctor = site.payhook("doctor").run().await.stdout;
    assert!(doctor.contains("FAIL  mail") && doctor.contains("2 waiting") && !doctor.contains("p%40ss"), "{doctor}");

    server.kill();
    let certificate = site.write("smtp.pem", authority.issue("localhost").pem());
    let Some(_smtp) = smtp_server(&site, port, &["starttls", &certificate]).await else { return };
    clock.advance(minutes(2)).await;
    server.restart().await;
    assert_eq!(subjects(&inbox(&site, &server.api, 2).await), ["is failing", "has recovered"]);
    assert!(site.payhook("doctor").run().await.stdout.contains("ok    mail"));
}

#[apply(on_both_databases)]
async fn a_merchant_sets_its_addresses_and_nothing_else(mut site: Site) {
    let without = site.payhook("api").start().await;
    let visitor = Visitor::as_role(&without.api, "manage", Some(MERCHANT)).await;
    assert!(!visitor.read("").await.contains("/alerts") && visitor.get("/alerts").await.status == 404);
    with_mail(&mut site);
    let node = site.payhook("api").start().await;
    let (api, visitor) = (&node.api, Visitor::as_role(&node.api, "manage", Some(MERCHANT)).await);
    visitor
        .post("/alerts", &[("alertEmails", "Dev Team <dev@shop.example>; ops@shop.example\r\nDEV@shop.example")])
        .await
        .expect(303);
    assert!(
        visitor
            .post("/alerts", &[("alertEmails", "dev.shop.example")])
            .await
            .text
            .contains("<code>dev.shop.example</code> must be")
    );
    let merchant = api.put("merchants/acme", json!({"name": "Tea House", "metadata": {"tier": 2}})).await.expect(200);
    merchant.assert_has(json!({"name": "Tea House", "alertEmails": ["dev@shop.example", "ops@shop.example"]}));
    assert_eq!(api.list("merchants?search=house").await, [merchant]);
    for wrong in [json!(vec!["a@shop.example"; 6]), json!(["a@shop.example\r\nBcc: b@shop.example"]), json!([""])] {
        api.put("merchants/acme", json!({"alertEmails": wrong})).await.expect_problem(422, "alertEmails");
    }
    api.as_role("manage", Some(MERCHANT))
        .await
        .put("merchants/acme", json!({"defaultProvider": "cpay"}))
        .await
        .expect(403);
    api.in_mode("test", "manage", Some(MERCHANT))
        .await
        .put("merchants/acme", json!({"alertEmails": []}))
        .await
        .expect(403);
    api.delete("merchants/acme").await.expect(202);
    api.put("merchants/acme", json!({})).await.expect(200).assert_has(json!({"name": null, "alertEmails": []}));
}

#[apply(on_both_databases)]
async fn a_failed_test_event_does_not_take_the_mail_of_a_live_outage(mut site: Site) {
    let port = with_mail(&mut site);
    let Some(_smtp) = smtp_server(&site, port, &[]).await else { return };
    let (server, receiver) = (site.serve().await, Receiver::answering(500));
    let api = &server.api;
    api.put("merchants/acme", json!({"alertEmails": ["dev@shop.example"]})).await.expect(200);
    api.create_webhook(json!({"url": receiver.url(), "retrySchedule": []})).await;
    api.wait_for_delivery(api.publish(json!({"livemode": false})).await.delivery_id(), "failed", 1).await;
    deliver(api, "failed").await;
    assert_eq!(subjects(&inbox(&site, api, 1).await), ["is failing"]);
}

#[apply(on_both_databases)]
async fn mail_that_waited_goes_over_tls_to_the_present_address_and_names_the_merchant(mut site: Site) {
    let (port, clock, authority) = (with_mail(&mut site), site.clock(), Authority::generate());
    let ca_file = site.write("ca.pem", authority.pem());
    site.set("smtp-url", format!("smtps://hooks:p%40ss@localhost:{port}")).set("ca-file", ca_file);
    let (server, receiver) = (site.serve().await, Receiver::answering(500));
    let api = &server.api;
    api.put("merchants/acme", json!({"name": "Tea House", "alertEmails": ["left@shop.example"]})).await.expect(200);
    api.create_webhook(json!({"url": receiver.url(), "retrySchedule": []})).await;
    deliver(api, "failed").await;
    eventually("a failed try", async || server.stderr().contains("could not send mail")).await;
    api.put("merchants/acme", json!({"alertEmails": ["dev@shop.example"]})).await.expect(200);

    let certificate = site.write("smtp.pem", authority.issue("localhost").pem());
    let Some(_smtp) = smtp_server(&site, port, &["smtps", &certificate]).await else { return };
    clock.advance(minutes(2)).await;
    let mails = inbox(&site, api, 1).await;
    assert_eq!((mails.len(), &mails[0]["to"]), (1, &json!(["dev@shop.example"])));
    assert!(mails[0].text("plain").contains("Tea House"), "{}", mails[0]);
}

#[tokio::test]
async fn only_a_refusal_of_the_recipient_drops_a_mail() {
    let mut site = Site::sqlite();
    let (port, clock) = (with_mail(&mut site), site.clock());
    let Some(_smtp) = smtp_server(&site, port, &[]).await else { return };
    let (server, receiver) = (site.serve().await, Receiver::answering(500));
    let api = &server.api;
    site.write("MAIL", "550 The domain is not verified");
    assert!(site.payhook("doctor").run().await.stdout.contains("not verified"));
    site.write("DATA", "550 Daily quota exceeded");
    api.put("merchants/acme", json!({"alertEmails": ["author@shop.example", "dev@shop.example"]})).await.expect(200);
    api.create_webhook(json!({"url": receiver.url(), "retrySchedule": []})).await;
    api.publish_all(vec![json!({}); 40]).await;
    for (step, cause) in [("MAIL", "not verified"), ("DATA", "Daily quota")] {
        eventually(cause, async || {
            clock.advance(minutes(1)).await;
            server.stderr().contains(cause)
        })
        .await;
        std::fs::remove_file(site.path(step)).unwrap();
    }
    eventually("no mail to wait", async || {
        clock.advance(minutes(1)).await;
        api.get("/metrics").await.text.contains("payhook_mail_backlog 0")
    })
    .await;
    assert_eq!(inbox(&site, api, 1).await[0]["to"], json!(["dev@shop.example"]));
}
