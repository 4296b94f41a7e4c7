//! A RabbitMQ queue. One node consumes at a time, which keeps its order; the others stand by.

use anyhow::{Context, Result, bail, ensure};
use futures_util::{FutureExt, StreamExt};
use lapin::message::Delivery;
use lapin::options::{BasicAckOptions, BasicConsumeOptions, QueueDeclareOptions};
use lapin::tcp::OwnedTLSConfig;
use lapin::types::AMQPValue;
use lapin::uri::AMQPUri;
use lapin::{Channel, Connection, ConnectionProperties, Consumer, DefaultConnectionBuilder, Queue};
use payhook_shared::store::SourceMessage;
use tokio::time::{sleep, timeout};

use crate::address::Address;
use crate::source::{self, Network, Source, WAIT};

/// The broker limits them by number alone, and all are in memory.
const UNSETTLED: u16 = 200;

pub struct Amqp {
    uri: AMQPUri,
    queue: String,
    authorities: Option<String>,
}

pub struct Connected {
    connection: Connection,
    channel: Channel,
    queue: String,
    consumer: Option<Consumer>,
    last_tag: u64,
}

impl Amqp {
    pub fn new(address: &Address, network: &Network) -> Result<Amqp> {
        address.allow_only(&["queue"])?;
        let queue = address.parameter("queue").context("it needs ?queue=NAME")?.to_owned();
        ensure!(queue.len() <= 255, "a queue's name has at most 255 bytes");
        let mut uri: AMQPUri = address.url().parse().map_err(anyhow::Error::msg)?;
        if uri.vhost.is_empty() {
            "/".clone_into(&mut uri.vhost);
        }
        // So that the broker soon gives the queue of a frozen node to another.
        uri.query.heartbeat = Some(10);
        let authorities =
            network.ca_file.as_ref().map(std::fs::read_to_string).transpose().context("cannot read --ca-file")?;
        Ok(Amqp { uri, queue, authorities })
    }

    pub async fn connect(&self) -> Result<Connected> {
        let builder = DefaultConnectionBuilder::new()?.with_uri(self.uri.clone());
        let builder = builder.with_tls_config(OwnedTLSConfig { identity: None, cert_chain: self.authorities.clone() });
        let connection = builder
            .with_properties(ConnectionProperties::default().with_connection_name("payhook".into()))
            .connect()
            .await?;
        let channel = connection.create_channel().await?;
        Ok(Connected { connection, channel, queue: self.queue.clone(), consumer: None, last_tag: 0 })
    }
}

impl Connected {
    async fn inspect(&self) -> Result<Queue> {
        let existing = QueueDeclareOptions { passive: true, ..QueueDeclareOptions::default() };
        Ok(self.channel.queue_declare(self.queue.as_str().into(), existing, Default::default()).await?)
    }

    /// `None` while another consumes.
    async fn consume(&mut self) -> Result<Option<Consumer>> {
        if self.inspect().await?.consumer_count() > 0 {
            return Ok(None);
        }
        self.channel.basic_qos(UNSETTLED, Default::default()).await?;
        let alone = BasicConsumeOptions { exclusive: true, ..BasicConsumeOptions::default() };
        match self.channel.basic_consume(self.queue.as_str().into(), "".into(), alone, Default::default()).await {
            // A quorum queue lets two in who ask at once. Closing gives back what this one has got.
            Ok(_) if self.inspect().await?.consumer_count() > 1 => {
                self.channel.close(200, "standing by".into()).await?
            }
            Ok(consumer) => return Ok(Some(consumer)),
            Err(error) if error.to_string().contains("exclusive use") => {}
            Err(error) => return Err(error.into()),
        }
        self.channel = self.connection.create_channel().await?;
        Ok(None)
    }

    fn read(&mut self, Delivery { delivery_tag, redelivered, properties, data, .. }: Delivery) -> SourceMessage {
        let headers =
            properties.headers().iter().flat_map(|table| table.inner()).filter_map(|(name, value)| match value {
                AMQPValue::LongString(text) => Some((name.to_string(), text.to_string())),
                AMQPValue::Boolean(truth) => Some((name.to_string(), truth.to_string())),
                _ => None,
            });
        let id = properties.message_id().as_ref().map_or("", |id| id.as_str());
        let identity = format!("{}\n{id}\n{}", self.queue, properties.timestamp().unwrap_or_default());
        self.last_tag = delivery_tag;
        // The broker gives a message no name, and tells only whether it may have come before.
        SourceMessage {
            is_twin_possible: id.is_empty() && !redelivered,
            ..source::message(&identity, data, &Vec::from_iter(headers))
        }
    }
}

impl Source for Connected {
    async fn fetch(&mut self) -> Result<Vec<SourceMessage>> {
        if self.consumer.is_none() {
            self.consumer = self.consume().await?;
        }
        let Some(consumer) = &mut self.consumer else {
            sleep(WAIT.mul_f64(rand::random_range(0.5..1.0))).await;
            return Ok(Vec::new());
        };
        let first = match timeout(WAIT, consumer.next()).await {
            Ok(Some(first)) => first,
            Ok(None) => bail!("the broker has ended the subscription"),
            Err(_) => return Ok(Vec::new()),
        };
        let deliveries =
            Vec::from_iter([first].into_iter().chain(std::iter::from_fn(|| consumer.next().now_or_never()?)));
        deliveries.into_iter().map(|delivery| Ok(self.read(delivery?))).collect()
    }

    async fn settle(&mut self) -> Result<()> {
        Ok(self.channel.basic_ack(self.last_tag, BasicAckOptions { multiple: true }).await?)
    }

    async fn lag(&mut self) -> Result<i64> {
        Ok(self.inspect().await?.message_count().into())
    }
}
