use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use super::{Broker, Message, traceparent};
use crate::support::*;

/// moto keeps its queues in memory, so it goes down by being cut off.
struct Queue {
    aws: Api,
    url: String,
    is_reachable: Arc<AtomicBool>,
    _way: Listener,
    _moto: Helper,
}

impl Queue {
    async fn start(site: &mut Site, name: &str) -> Option<Queue> {
        let (_moto, origin) = start_moto(site).await?;
        let (aws, is_reachable) = (Api::new(&origin, "").without_key(), Arc::new(AtomicBool::new(true)));
        let (address, is_open) = (aws.address(), is_reachable.clone());
        let _way = Listener::start(move |mut client| {
            let (address, is_open) = (address.clone(), is_open.load(SeqCst));
            async move {
                if is_open && let Ok(mut server) = tokio::net::TcpStream::connect(address).await {
                    tokio::io::copy_bidirectional(&mut client, &mut server).await.ok();
                }
            }
        });
        let queue =
            Queue { aws, url: format!("http://{}/123456789012/{name}", _way.address), is_reachable, _way, _moto };
        let kind = if queue.is_fifo() { json!({"FifoQueue": "true"}) } else { json!({}) };
        queue
            .call(
                "CreateQueue",
                json!({"QueueName": name, "Attributes": merged(kind, json!({"VisibilityTimeout": "3"}))}),
            )
            .await;
        Some(queue)
    }

    fn is_fifo(&self) -> bool {
        self.url.ends_with(".fifo")
    }

    async fn call(&self, action: &str, fields: Value) -> Value {
        let request = self.aws.request("POST", "/").header("x-amz-target", format!("AmazonSQS.{action}"));
        let request =
            request.header("authorization", "AWS4-HMAC-SHA256 Credential=AKID/20200101/us-east-1/sqs/aws4_request");
        let body = merged(fields, json!({"QueueUrl": self.url})).to_string();
        Reply::to(request.header("content-type", "application/x-amz-json-1.0").body(body)).await.expect(200)
    }
}

impl Broker for Queue {
    const LOAD: usize = 60;

    async fn send(&self, messages: &[Message]) {
        for batch in messages.chunks(10) {
            let entries = batch.iter().map(|message| {
                let (id, attributes) = (
                    uuid::Uuid::new_v4(),
                    json!({"traceparent": {"DataType": "String", "StringValue": traceparent()}}),
                );
                let order = if self.is_fifo() {
                    json!({"MessageGroupId": message.key, "MessageDeduplicationId": id})
                } else {
                    json!({})
                };
                merged(order, json!({"Id": id, "MessageBody": message.body, "MessageAttributes": attributes}))
            });
            self.call("SendMessageBatch", json!({"Entries": Value::from_iter(entries)})).await;
        }
    }

    async fn go_down(&mut self) {
        self.is_reachable.store(false, SeqCst);
    }

    async fn come_back(&mut self) {
        self.is_reachable.store(true, SeqCst);
    }

    async fn is_all_settled(&self) -> bool {
        let counts = self.call("GetQueueAttributes", json!({"AttributeNames": ["All"]})).await;
        counts["Attributes"]
            .has(&json!({"ApproximateNumberOfMessages": "0", "ApproximateNumberOfMessagesNotVisible": "0"}))
    }
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn each_event_of_a_fifo_queue_is_stored_once_and_in_order() {
    let Some(cluster) = Postgres::private() else { return };
    let mut site = Site::on(&cluster);
    let Some(mut queue) = Queue::start(&mut site, "events.fifo").await else { return };
    site.set("source", format!("sqs+{}", queue.url));
    super::each_event_is_stored_once_and_in_order(site, &cluster, &mut queue).await;
}

#[apply(on_both_databases)]
async fn a_bad_message_is_set_aside_and_holds_up_nothing(mut site: Site) {
    let Some(queue) = Queue::start(&mut site, "events").await else { return };
    site.set("source", format!("sqs+{}", queue.url));
    super::a_bad_message_is_set_aside_and_holds_up_nothing(site, &queue).await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn the_recipe_works() {
    let mut site = Site::sqlite();
    let (Some((_moto, origin)), Some(_)) = (start_moto(&mut site).await, needs_program("aws")) else { return };
    crate::manual::follow(
        site,
        "sources.md",
        "SQS",
        &[("SQS", &origin), ("AWS_DEFAULT_REGION", "us-east-1"), ("AWS_EC2_METADATA_DISABLED", "true")],
    )
    .await;
}

fn to_queue(url: &str) -> Value {
    json!({"url": url, "provider": "sqs", "values": {"access_key_id": "AKID", "secret_access_key": "a/b+c", "region": "us-east-1"}})
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn the_provider_fills_a_merchants_queue() {
    for name in ["orders", "orders.fifo"] {
        let mut site = Site::sqlite();
        let Some(queue) = Queue::start(&mut site, name).await else { return };
        let server = site.serve().await;
        server.api.create_webhook(to_queue(&queue.url)).await;
        let event =
            server.api.publish(json!({"id": "evt_1", "orderingKey": "order 7", "data": {"note": "a&b=ü"}})).await;
        server.api.wait_for_delivery(event.delivery_id(), "succeeded", 1).await;
        let message = &queue.call("ReceiveMessage", json!({"AttributeNames": ["All"]})).await["Messages"][0];
        message.text("Body").parse::<Value>().unwrap().assert_has(json!({"id": "evt_1", "data": {"note": "a&b=ü"}}));
        let order = json!({"MessageGroupId": "order%207", "MessageDeduplicationId": "evt_1"});
        assert_eq!(message["Attributes"].has(&order), queue.is_fifo(), "{message}");
    }
}

#[tokio::test]
async fn the_provider_signs_as_botocore_does() {
    let Some(python) = needs_python_program("python") else { return };
    let (site, receiver) = (Site::sqlite(), Receiver::answering(200));
    let server = site.serve().await;
    server.api.create_webhook(to_queue(&receiver.url())).await;
    server.api.publish(json!({"data": {"note": "a b&ü"}})).await;
    let request = receiver.wait_for(1).await.remove(0);
    let arguments = [&receiver.url(), request.header("x-amz-date").unwrap(), request.text()];
    let output = std::process::Command::new(python)
        .arg(repository_path("tests/sources/sigv4.py"))
        .args(arguments)
        .output()
        .unwrap();
    assert_eq!(request.header("authorization"), str::from_utf8(output.stdout.trim_ascii()).ok(), "{output:?}");
}
