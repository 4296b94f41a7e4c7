//! A Kafka topic, read in a consumer group. A node that takes a partition over starts at its committed offset, and so
//! meets what another has stored since as repeats, in order.

use std::collections::HashMap;
use std::sync::{Mutex, MutexGuard, PoisonError};

use anyhow::{Context, Result, anyhow, ensure};
use futures_util::FutureExt;
use payhook_shared::store::SourceMessage;
use rdkafka::consumer::{Consumer, ConsumerContext, StreamConsumer};
use rdkafka::error::{KafkaError, RDKafkaErrorCode};
use rdkafka::message::{BorrowedMessage, Headers};
use rdkafka::{ClientConfig, ClientContext, Message, Offset, Statistics, TopicPartitionList};
use tokio::time::timeout;

use crate::address::{Address, decoded};
use crate::source::{self, BATCH_BYTES, BATCH_MESSAGES, Network, Source, WAIT};

/// A parameter of the URL may replace these.
const USUAL: [(&str, &str); 7] = [
    ("client.id", "payhook"),
    ("auto.offset.reset", "earliest"),
    ("auto.commit.interval.ms", "1000"),
    ("queued.max.messages.kbytes", "8192"),
    ("fetch.max.bytes", "8388608"),
    // After its queue has been full, the client would rest for a second.
    ("fetch.queue.backoff.ms", "10"),
    ("statistics.interval.ms", "1000"),
];
/// Only an offset that `settle` has stored is committed.
const FIXED: [(&str, &str); 2] = [("enable.auto.commit", "true"), ("enable.auto.offset.store", "false")];

pub struct Kafka {
    config: ClientConfig,
    topic: String,
}

/// The client mends most trouble by itself, and tells of it on the side.
#[derive(Default)]
struct Seen {
    lag: i64,
    is_connected: bool,
    /// Of reaching a broker.
    last_error: Option<String>,
    /// Of the topic or the group. It holds until partitions are assigned.
    refusal: Option<String>,
}

#[derive(Default)]
struct Watcher(Mutex<Seen>);

impl Watcher {
    fn seen(&self) -> MutexGuard<'_, Seen> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl ClientContext for Watcher {
    fn stats(&self, statistics: Statistics) {
        let partitions = statistics
            .topics
            .values()
            .flat_map(|topic| topic.partitions.values())
            .filter(|it| it.fetch_state != "none");
        let mut seen = self.seen();
        seen.lag = partitions.clone().map(|partition| partition.consumer_lag_stored.max(0)).sum();
        seen.is_connected = statistics.cgrp.as_ref().is_some_and(|group| group.state == "up");
        seen.refusal.take_if(|_| partitions.count() > 0);
    }

    fn error(&self, error: KafkaError, reason: &str) {
        if error.rdkafka_error_code() != Some(RDKafkaErrorCode::AllBrokersDown) {
            // Without the times in brackets, which would make each error news.
            self.seen().last_error = reason.split(" (after ").next().map(str::to_owned);
        }
    }
}

impl ConsumerContext for Watcher {}

pub struct Connected {
    consumer: StreamConsumer<Watcher>,
    topic: String,
    /// For each partition of the last fetch, the offset after it.
    offsets: HashMap<i32, i64>,
}

/// The error's own text has the value, which may be a secret.
fn explain(error: KafkaError) -> anyhow::Error {
    match error {
        KafkaError::ClientConfig(_, reason, name, _) => anyhow!("`{name}`: {reason}"),
        other => other.into(),
    }
}

impl Kafka {
    pub fn new(address: &Address, network: &Network) -> Result<Kafka> {
        let (topic, mut config) = (decoded(&address.path), ClientConfig::new());
        let is_name = topic.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"._-".contains(&byte));
        ensure!(is_name && !topic.is_empty() && !address.hosts.is_empty(), "it must read kafka://HOST:PORT/TOPIC");
        config
            .set("bootstrap.servers", &address.hosts)
            .set("group.id", address.parameter("group").unwrap_or("payhook"));
        config.extend(USUAL.into_iter().chain(FIXED).map(|(name, value)| (name.to_owned(), value.to_owned())));
        if let Some((user, password)) = address.credentials() {
            config
                .set("security.protocol", "sasl_ssl")
                .set("sasl.mechanism", "PLAIN")
                .set("sasl.username", user)
                .set("sasl.password", password);
        }
        if let Some(file) = &network.ca_file {
            config.set("ssl.ca.location", file.to_str().context("the path of --ca-file is not UTF-8")?);
        }
        for (name, value) in address.parameters.iter().filter(|(name, _)| name != "group") {
            ensure!(
                FIXED.iter().all(|(fixed, _)| fixed != name),
                "`{name}` cannot be changed, or messages could be lost"
            );
            config.set(if name == "sasl.mechanisms" { "sasl.mechanism" } else { name }, value);
        }
        config.create_native_config().map_err(explain)?;
        Ok(Kafka { config, topic })
    }

    pub async fn connect(&self) -> Result<Connected> {
        let consumer: StreamConsumer<Watcher> = self.config.create_with_context(Watcher::default()).map_err(explain)?;
        consumer.context().seen().is_connected = true;
        consumer.subscribe(&[&self.topic])?;
        Ok(Connected { consumer, topic: self.topic.clone(), offsets: HashMap::new() })
    }
}

fn read(message: &BorrowedMessage<'_>) -> SourceMessage {
    let headers = message.headers().into_iter().flat_map(Headers::iter);
    let headers =
        headers.filter_map(|header| Some((header.key.to_owned(), str::from_utf8(header.value?).ok()?.to_owned())));
    // The time tells it from a message at this offset in an earlier topic of the same name.
    let made_at = message.timestamp().to_millis().unwrap_or_default();
    let identity = format!("{} {} {} {made_at}", message.topic(), message.partition(), message.offset());
    source::message(&identity, message.payload().unwrap_or_default().to_vec(), &Vec::from_iter(headers))
}

impl Source for Connected {
    async fn fetch(&mut self) -> Result<Vec<SourceMessage>> {
        let (mut messages, mut bytes, mut next) = (Vec::new(), 0, timeout(WAIT, self.consumer.recv()).await.ok());
        self.offsets.clear();
        while let Some(received) = next.take() {
            match received {
                Ok(message) => {
                    self.offsets.insert(message.partition(), message.offset() + 1);
                    bytes += message.payload_len();
                    // One with no value only tells compaction to drop its key.
                    messages.extend(message.payload().map(|_| read(&message)));
                }
                // Those below zero are the client's own, which `Watcher` has heard of.
                Err(KafkaError::MessageConsumption(code)) if (code as i32) < 0 => {}
                Err(KafkaError::MessageConsumption(code)) => {
                    self.consumer.context().seen().refusal = Some(code.to_string())
                }
                Err(error) => return Err(error.into()),
            }
            if messages.len() < BATCH_MESSAGES && bytes < BATCH_BYTES {
                next = self.consumer.recv().now_or_never();
            }
        }
        Ok(messages)
    }

    async fn settle(&mut self) -> Result<()> {
        for (partition, offset) in self.offsets.drain() {
            let mut offsets = TopicPartitionList::new();
            offsets.add_partition_offset(&self.topic, partition, Offset::Offset(offset))?;
            // It fails for a partition that has gone to another node, which meets these as repeats.
            let _ = self.consumer.store_offsets(&offsets);
        }
        Ok(())
    }

    async fn lag(&mut self) -> Result<i64> {
        match &*self.consumer.context().seen() {
            Seen { refusal: Some(refusal), .. } => Err(anyhow!("{refusal}")),
            Seen { is_connected: false, last_error, .. } => {
                Err(anyhow!("{}", last_error.as_deref().unwrap_or("no broker answers")))
            }
            seen => Ok(seen.lag),
        }
    }
}
