//! What every source promises, run against each of them.

#[cfg(feature = "kafka")]
mod kafka;
mod postgres;
mod rabbitmq;
mod sqs;

use crate::rig::block_publishing;
use crate::support::*;

const TRACE_ID: &str = "4bf92f3577b34da6a3ce929d0e0e4736";
const KEYS: usize = 16;

struct Message {
    /// Of a partition or a group.
    key: String,
    body: String,
}

trait Broker {
    /// How many messages each fault finds waiting.
    const LOAD: usize = 600;

    /// Each with a `traceparent` of `TRACE_ID`. Returns once the broker has them for good.
    async fn send(&self, messages: &[Message]);
    async fn go_down(&mut self);
    async fn come_back(&mut self);
    async fn is_all_settled(&self) -> bool;
}

fn traceparent() -> String {
    format!("00-{TRACE_ID}-00f067aa0ba902b7-01")
}

/// With no id of its own.
fn numbered(number: usize) -> Message {
    let key = (number % KEYS).to_string();
    Message { body: Api::event(json!({"orderingKey": key, "data": {"n": number}})).to_string(), key }
}

async fn wait_until_settled(broker: &impl Broker) {
    eventually("the broker to be told of all", async || broker.is_all_settled().await).await;
}

/// The site's `source` leads to `broker`, and its database is in `cluster`.
async fn each_event_is_stored_once_and_in_order<B: Broker>(site: Site, cluster: &Postgres, broker: &mut B) {
    let (mut first, receiver) = (site.serve().await, Receiver::answering(200));
    first.api.create_webhook(json!({"url": receiver.url(), "ordered": true})).await;
    let (mut second, mut sent) = (site.serve().await, 0);
    for fault in ["broker", "database", "kill", "leave"] {
        // So that the fault finds a batch that is fetched and not yet committed.
        let block = block_publishing(&site).await;
        broker.send(&Vec::from_iter((sent..sent + B::LOAD).map(numbered))).await;
        let mut sql = site.sql().await;
        let blocked = "pg_locks WHERE NOT granted AND relation = 'events'::regclass AND mode = 'RowExclusiveLock'";
        eventually("a batch to be fetched", async || sql.count(blocked).await > 0).await;
        match fault {
            "broker" => broker.go_down().await,
            "database" => cluster.crash(),
            "kill" => [&mut first, &mut second].into_iter().for_each(Process::kill),
            _ => first.signal(Signal::SIGTERM),
        }
        drop(block);
        match fault {
            "broker" => {
                eventually("the metric", async || {
                    first.api.get("/metrics").await.text.contains("payhook_sources_failing 1")
                })
                .await;
                assert!(site.payhook("doctor").run().await.stdout.contains("cannot be read"));
                broker.come_back().await;
            }
            "database" => cluster.start(),
            "kill" => drop(tokio::join!(first.restart(), second.restart())),
            _ => assert!(first.wait().await.success()),
        }
        sent += B::LOAD;
        wait_for_rows(&mut site.sql().await, "events", sent).await;
        wait_until_settled(broker).await;
    }
    let mut sql = site.sql().await;
    wait_for_rows(&mut sql, "delivery_queue", 0).await;
    assert_eq!((sql.count("events").await, second.api.list("outbox/rejected").await.len()), (sent, 0));
    let arrived = Vec::from_iter(
        receiver.requests().iter().map(|it| it.json()["data"]["object"]["n"].as_u64().unwrap() as usize),
    );
    for key in 0..KEYS {
        let mut own = Vec::from_iter(arrived.iter().copied().filter(|number| number % KEYS == key));
        own.dedup();
        assert_eq!(own, Vec::from_iter((key..sent).step_by(KEYS)));
    }
}

async fn a_bad_message_is_set_aside_and_holds_up_nothing(site: Site, broker: &impl Broker) {
    let collector = Receiver::answering(200);
    let server = site.payhook("serve").env("OTEL_EXPORTER_OTLP_TRACES_ENDPOINT", collector.url()).start().await;
    let api = &server.api;
    api.create_webhook(json!({"status": "paused"})).await;
    let bad = Message {
        key: "0".to_owned(),
        body: Api::event(json!({"type": "", "id": "bad", "data": {"n": "kept"}})).to_string(),
    };
    broker.send(&[numbered(0), bad, numbered(4)]).await;
    api.wait_for_list("events", 2).await;
    wait_until_settled(broker).await;
    assert_eq!(api.wait_for_list("deliveries", 2).await[0]["traceId"], TRACE_ID);

    let [row] = &api.list("outbox/rejected").await[..] else { panic!("not one rejected message") };
    assert!(
        row.text("reason").contains("type")
            && row.text("data").contains("kept")
            && row["source"].is_string()
            && row["id"] == "bad",
        "{row}"
    );
    let path = format!("outbox/rejected/{}/publish", row.text("rowId"));
    api.post_empty(&path).await.expect_problem(422, "type");
    let corrected = row.text("data").replace(r#""""#, r#""mended""#);
    let republish = || Reply::to(api.json_request("POST", &path, &corrected).header("idempotency-key", "k"));
    assert_eq!(republish().await.expect(202), republish().await.expect(202));
    assert_eq!((api.list("events?type=mended").await.len(), api.list("outbox/rejected").await.len()), (1, 0));
}

/// `url` has the password `hush`, and is refused for `cause`.
async fn a_refusal_is_named_without_the_password(url: &str, cause: &str) {
    let mut site = Site::sqlite();
    let server = site.set("source", url).serve().await;
    let doctor = eventually(cause, async || {
        let said = site.payhook("doctor").run().await.stdout;
        if said.contains(cause) { Ok(said) } else { Err(said) }
    });
    let (doctor, visitor) = (doctor.await, crate::dashboard::Visitor::with_key(&server.api, ADMIN_KEY).await);
    let overview =
        eventually("the overview", async || Some(visitor.read("").await).filter(|page| page.contains(cause))).await;
    assert!(![doctor, overview, server.stderr(), server.api.get("/metrics").await.text].concat().contains("hush"));
}

#[tokio::test]
async fn a_wrong_source_stops_the_start() {
    for (url, cause) in [
        ("redis://u:hush@127.0.0.1", "kafka://"),
        ("amqp://u:hush@127.0.0.1", "queue"),
        ("amqp://u:hush/x@127.0.0.1?queue=q", "%2F"),
        ("postgres://u:hush@127.0.0.1/db?table=a;b", "table"),
        ("sqs+https://u:hush@127.0.0.1/1/q", "credentials"),
    ] {
        let said = Site::sqlite().payhook("serve").set("source", url).run().await.failed_with(cause);
        assert!(!said.contains("hush"), "{said}");
    }
}
