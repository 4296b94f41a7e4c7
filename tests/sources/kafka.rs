//! Against librdkafka's mock cluster, which speaks Kafka's protocol on loopback.

use payhook_sources::rdkafka::consumer::{BaseConsumer, Consumer};
use payhook_sources::rdkafka::message::{Header, OwnedHeaders};
use payhook_sources::rdkafka::mocking::MockCluster;
use payhook_sources::rdkafka::producer::{DefaultProducerContext, FutureProducer, FutureRecord};
use payhook_sources::rdkafka::{ClientConfig, TopicPartitionList};

use super::{Broker, KEYS, Message, traceparent};
use crate::support::*;

struct Topic(MockCluster<'static, DefaultProducerContext>);

impl Topic {
    fn create() -> Topic {
        let cluster = MockCluster::new(1).unwrap();
        cluster.create_topic("events", KEYS as i32, 1).unwrap();
        Topic(cluster)
    }

    fn url(&self) -> String {
        format!("kafka://{}/events?session.timeout.ms=4000&heartbeat.interval.ms=500", self.0.bootstrap_servers())
    }

    fn client(&self) -> ClientConfig {
        ClientConfig::new().set("bootstrap.servers", self.0.bootstrap_servers()).clone()
    }
}

impl Broker for Topic {
    async fn send(&self, messages: &[Message]) {
        let producer: FutureProducer = self.client().create().unwrap();
        let sent = Vec::from_iter(messages.iter().map(|message| {
            let headers = OwnedHeaders::new().insert(Header { key: "traceparent", value: Some(&traceparent()) });
            let record = FutureRecord::to("events").key(&message.key).partition(message.key.parse().unwrap());
            producer.send_result(record.payload(&message.body).headers(headers)).unwrap()
        }));
        for delivery in sent {
            delivery.await.unwrap().unwrap();
        }
    }

    async fn go_down(&mut self) {
        self.0.broker_down(1).unwrap();
    }

    async fn come_back(&mut self) {
        self.0.broker_up(1).unwrap();
    }

    async fn is_all_settled(&self) -> bool {
        let consumer: BaseConsumer = self.client().set("group.id", "payhook").create().unwrap();
        let mut partitions = TopicPartitionList::new();
        partitions.add_partition_range("events", 0, KEYS as i32 - 1);
        consumer.committed_offsets(partitions, PATIENCE).unwrap().elements().iter().all(|committed| {
            let (_, end) = consumer.fetch_watermarks("events", committed.partition(), PATIENCE).unwrap();
            committed.offset().to_raw().unwrap().max(0) == end
        })
    }
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn each_event_is_stored_once_and_in_order() {
    let (mut topic, Some(cluster)) = (Topic::create(), Postgres::private()) else { return };
    let mut site = Site::on(&cluster);
    site.set("source", topic.url());
    super::each_event_is_stored_once_and_in_order(site, &cluster, &mut topic).await;
}

#[apply(on_both_databases)]
async fn a_bad_message_is_set_aside_and_holds_up_nothing(mut site: Site) {
    let topic = Topic::create();
    site.set("source", topic.url());
    super::a_bad_message_is_set_aside_and_holds_up_nothing(site, &topic).await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn credentials_go_only_to_a_broker_with_a_trusted_certificate() {
    let stranger = Receiver::over_tls(&Identity::self_signed("localhost"), &[]);
    super::a_refusal_is_named_without_the_password(
        &format!("kafka://shop:hush@127.0.0.1:{}/events", stranger.port()),
        "certificate",
    )
    .await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn the_recipe_works() {
    let (topic, Some(_)) = (Topic::create(), needs_program("kcat")) else { return };
    crate::manual::follow(Site::sqlite(), "sources.md", "Kafka", &[("KAFKA", &topic.0.bootstrap_servers())]).await;
}
