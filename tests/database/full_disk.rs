//! SQLite on a disk that is really full.

use crate::rig::*;
use crate::support::*;

/// Gives how many were accepted.
async fn publish_until_refused(api: &Api) -> usize {
    let batch = json!({"events": vec![Api::event(json!({"data": {"note": "x".repeat(2000)}})); 100]}).to_string();
    for batches in 0..1000 {
        let reply = api.post("events/batch", &batch).await;
        if reply.status != 202 {
            assert_try_later(&reply);
            return 100 * batches;
        }
    }
    panic!("the disk never filled");
}

async fn pruning_ends_the_outage(others_fill_it: bool, is_killed: bool) {
    let mut site = Site::sqlite();
    let (clock, Some(disk)) = (site.clock(), SmallDisk::new(&site, 32)) else { return };
    site.set("database-url", format!("sqlite://{}/payhook.db", disk.folder.display()));
    let mut server = disk.on(site.payhook("serve")).start().await;
    eventually("room to be set aside", async || disk.path("payhook.db-reserve").exists()).await;
    server.api.publish_all(vec![json!({"data": {"note": "x".repeat(2000)}}); 2000]).await;
    if others_fill_it {
        disk.fill();
    }
    let accepted = 2000 + publish_until_refused(&server.api).await;
    // A refused batch may leave room for a smaller one.
    disk.fill();
    let doctor = disk.on(site.payhook("doctor")).run().await;
    assert!(doctor.status.code() == Some(1) && doctor.stdout.contains("its disk is full"), "{doctor:?}");
    assert!(doctor.stdout.contains("--retention-days"));
    clock.advance(days(20)).await;
    match is_killed {
        true => server.kill(),
        false => server.stop().await,
    }
    disk.fill();

    // Nothing is that old yet, and publishers do not get the room in reserve.
    let server = disk.on(site.payhook("serve --retention-days 30")).start().await;
    eventually("the reserve to be spent", async || server.stderr().contains("the disk is full")).await;
    let late = publish_until_refused(&server.api).await;
    assert!(late < accepted / 2, "{late} after {accepted}");
    clock.advance(days(11)).await;
    eventually("the old events to go", async || {
        let until = rfc3339(clock.now() - days(30));
        server.api.get(&format!("events?limit=1&until={until}")).await.expect(200).items("data").is_empty()
    })
    .await;
    let receiver = Receiver::answering(200);
    server.api.create_webhook(json!({"url": receiver.url()})).await;
    server.api.publish_all(plain_events(500)).await;
    receiver.wait_for(500).await;
    disk.on(site.payhook("doctor")).run().await.succeeded();
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn pruning_ends_the_outage_of_a_disk_that_events_have_filled() {
    pruning_ends_the_outage(false, false).await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn pruning_ends_the_outage_of_a_disk_that_another_program_has_filled() {
    pruning_ends_the_outage(true, true).await;
}
