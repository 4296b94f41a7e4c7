use std::path::Path;

use super::{CARD, run_job, with_card};
use crate::support::*;

fn with_folder(site: &mut Site) -> std::path::PathBuf {
    let folder = site.path("archive");
    std::fs::create_dir(&folder).unwrap();
    site.set("archive-url", format!("file://{}", folder.display()));
    folder
}

async fn find(site: &Site, arguments: &str) -> Vec<Value> {
    let lines = site.payhook(&format!("archive find {arguments}")).run().await.succeeded();
    lines.lines().map(|line| serde_json::from_str(line).unwrap()).collect()
}

/// The query is that of the manual.
fn ask_duckdb(folder: &Path, columns: &str) -> Option<String> {
    let query = format!("SELECT {columns} FROM read_json('{}/events/*/*.jsonl.zst')", folder.display());
    let program = "import duckdb, sys; print(*duckdb.sql(sys.argv[1]).fetchall()[0])";
    let output =
        std::process::Command::new(needs_python_program("python")?).args(["-c", program, &query]).output().unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    Some(String::from_utf8_lossy(&output.stdout).trim().to_owned())
}

#[apply(on_both_databases)]
async fn each_event_is_archived_once_through_crashes_before_it_is_dropped(mut site: Site) {
    let (clock, folder, receiver) =
        (site.clock(), with_folder(&mut site), Receiver::scripted(|_| Answer::status(200).body("thanks")));
    let mut server = site.set("retention-days", 30).set("payload-retention-days", 7).serve().await;
    let (api, mut sql) = (server.api.clone(), site.sql().await);
    api.create_webhook(json!({"url": receiver.url()})).await;
    for day in 0..3 {
        api.publish_all((0..700).map(|number| with_card(&format!("{day}-{number}")))).await;
        wait_for_rows(&mut sql, "delivery_queue", 0).await;
        clock.advance(days(1)).await;
    }
    clock.advance(days(365)).await;
    for round in 1..=3 {
        let has_begun = async || std::fs::read_dir(folder.join("events")).is_ok_and(|days| days.count() >= round);
        eventually("another day's file", has_begun).await;
        server.kill();
        server.restart().await;
    }
    wait_for_rows(&mut sql, "events", 0).await;
    wait_for_rows(&mut sql, "payhook_audit", 0).await;

    let [disputed] = &find(&site, "--reference order-1-5").await[..] else { panic!("not one record") };
    disputed.assert_has(json!({"id": "1-5", "merchantId": MERCHANT}));
    assert_eq!(disputed["content"]["data"], with_card("1-5")["data"]);
    assert_eq!(disputed["deliveries"][0]["attempts"][0]["responseStatus"], 200);
    assert_eq!(disputed["content"]["exchanges"][0]["responseBody"], "thanks");
    let day_before = rfc3339(disputed.time("createdAt") - minutes(60));
    assert_eq!(find(&site, &format!("--merchant acme --until {day_before}")).await.len(), 700);
    assert_eq!(find(&site, "--merchant other").await.len(), 0);
    assert!(folder.join("audit").exists());
    let Some(counts) = ask_duckdb(&folder, "count(*), count(DISTINCT id), count(content)") else { return };
    assert_eq!(counts, "2100 2100 2100");
}

#[apply(on_both_databases)]
async fn sealed_payloads_stay_sealed_in_it_and_find_honours_erasures(mut site: Site) {
    let folder = with_folder(&mut site);
    let server = site.set("encrypt-payloads", true).serve().await;
    let api = &server.api;
    api.publish_all(["kept", "by-id", "by-reference"].map(with_card)).await;
    api.publish(merged(with_card("theirs"), json!({"merchantId": "left"}))).await;
    assert_eq!(site.payhook("archive run").run().await.succeeded(), "Archived 4 events.\n");
    assert_eq!(site.payhook("archive run").run().await.succeeded(), "Archived 0 events.\n");

    site.payhook("keys rotate-data").run().await.succeeded();
    api.delete("events/by-id/data").await.expect(204);
    run_job(api, json!({"action": "erase", "reference": "order-by-reference"})).await;
    api.delete("merchants/left").await.expect(202);
    let found = find(&site, "").await;
    let shown = Vec::from_iter(found.iter().map(|record| (record.id(), record.to_string().contains(CARD))));
    assert_eq!(shown, [("kept", true), ("by-id", false), ("by-reference", false)]);
    assert_eq!(find(&site, "--reference order-by-id").await.len(), 0);
    let Some(counts) = ask_duckdb(&folder, "count(sealedContent), count(content)") else { return };
    assert_eq!(counts, "4 0");
}

#[apply(on_both_databases)]
async fn a_bucket_that_refuses_stops_pruning_and_says_so(mut site: Site) {
    let Some((_moto, origin)) = start_moto(&mut site).await else { return };
    let clock = site.clock();
    let server = site.set("archive-url", "s3://history/payhook").set("retention-days", 1).serve().await;
    server.api.publish(with_card("a")).await;
    clock.advance(days(2)).await;
    let says_so = async || site.payhook("doctor").run().await.stdout.contains("nothing is pruned");
    eventually("doctor to say so", says_so).await;
    let mut sql = site.sql().await;
    assert_eq!(sql.count("events").await, 1);
    assert!(server.stderr().contains("--archive-url") && !server.stderr().contains("aws-hush"));

    Reply::to(Api::new(&origin, "").without_key().request("PUT", "/history")).await.expect(200);
    wait_for_rows(&mut sql, "events", 0).await;
    assert_eq!(find(&site, "--id a").await[0]["content"]["data"], with_card("a")["data"]);
}

#[tokio::test]
async fn a_restored_database_finds_what_its_keys_open_and_counts_the_rest() {
    let mut site = Site::sqlite();
    with_folder(&mut site);
    let server = site.set("encrypt-payloads", true).serve().await;
    server.api.publish(with_card("before")).await;
    site.payhook("archive run").run().await.succeeded();
    site.payhook(&format!("copy --from {} --to sqlite://backup.db", site.database_url)).run().await.succeeded();
    site.payhook("keys rotate-data").run().await.succeeded();
    super::sealing::wait_for_resealing(&site).await;
    server.api.publish(with_card("after")).await;
    site.payhook("archive run").run().await.succeeded();

    let found = site.payhook("archive find").set("database-url", "sqlite://backup.db").run().await;
    assert!(found.stdout.contains("order-before") && !found.stdout.contains("order-after"), "{found:?}");
    found.failed_with("1 records were left out");
}
