use crate::support::*;

/// Checks the exit code and that each failure comes with a fix. Gives the report with single spaces.
async fn report(doctor: Launch, code: i32) -> String {
    let finished = doctor.run().await;
    assert_eq!(finished.status.code(), Some(code), "{finished:#?}");
    let count = |start| finished.stdout.lines().filter(|line| line.trim_start().starts_with(start)).count();
    assert_eq!(count("FAIL") + count("warn"), count("fix: "), "{finished:#?}");
    finished.stdout.split_whitespace().collect::<Vec<_>>().join(" ")
}

async fn expect(doctor: Launch, code: i32, findings: &[&str]) {
    let report = report(doctor, code).await;
    findings.iter().for_each(|finding| assert!(report.contains(finding), "no {finding:?} in {report}"));
}

#[apply(on_both_databases)]
async fn it_follows_an_installation_from_nothing_to_health(mut site: Site) {
    site.clock();
    let doctor = || site.payhook("doctor").unset("test-clock-file");
    let missing = if site.is_postgres() { "FAIL migrations" } else { "FAIL database there is no database" };
    for _ in 0..2 {
        expect(doctor(), 1, &[missing]).await;
    }
    site.payhook("migrate").run().await.succeeded();
    expect(doctor(), 0, &["ok migrations", "warn master key", "warn settings --dev"]).await;
    assert_eq!(site.sql().await.count("payhook_state WHERE data_key IS NULL").await, 1);

    // The server runs an hour behind, so its deliveries look late to the doctor.
    site.write("clock", "-3600000");
    let (api, receiver) = (site.payhook("api").start().await, Receiver::answering(200));
    api.api.create_webhook(json!({"url": receiver.url()})).await;
    let event = api.api.publish(json!({})).await;
    expect(doctor(), 1, &["FAIL dispatchers", "warn backlog 1 waiting, and the oldest has been due for"]).await;

    let _dispatcher = site.payhook("dispatcher").start().await;
    api.api.wait_for_delivery(event.delivery_id(), "succeeded", 1).await;
    let healthy =
        ["ok settings", "ok providers", "ok master key", "ok dispatchers 1", "ok backlog 0", "database takes"];
    expect(doctor().without_dev(), 0, &healthy).await;
}

#[apply(on_both_databases)]
async fn it_names_each_thing_that_is_wrong(site: Site) {
    let server = site.serve().await;
    server.api.create_webhook(json!({})).await;
    let doctor = || site.payhook("doctor");
    expect(doctor().set("master-key", OTHER_MASTER_KEY), 1, &["FAIL master key the master key is wrong"]).await;
    expect(doctor().set("ca-file", "missing.pem"), 1, &["FAIL settings --ca-file", "ok master key"]).await;
    expect(doctor().set("providers-dir", "missing"), 1, &["FAIL providers"]).await;
    let away = format!("postgres://payhook:hunter2@127.0.0.1:{}/payhook", unused_port());
    let away = report(doctor().set("database-url", away), 1).await;
    assert!(away.contains("FAIL database") && !away.contains("hunter2"), "{away}");
    site.sql().await.execute("UPDATE webhooks SET provider = 'homemade'").await;
    expect(doctor(), 1, &["FAIL providers webhooks use providers that are not loaded: homemade"]).await;
}
