//! The part of payhook that takes events from Kafka, RabbitMQ, SQS and other databases.
//!
//! Its public items exist for the `payhook` binary.

mod address;
mod amqp;
#[cfg(feature = "kafka")]
mod kafka;
mod postgres;
mod reader;
mod source;
mod sqs;

use std::sync::Arc;

use anyhow::Result;
use payhook_shared::input::Rules;
use payhook_shared::store::Store;
#[cfg(feature = "kafka")]
#[doc(hidden)]
pub use rdkafka;
use tokio_util::sync::CancellationToken;

use self::address::Address;
pub use self::postgres::OUTBOX_DDL;
use self::reader::Reader;
pub use self::source::Network;

enum Kind {
    Amqp(amqp::Amqp),
    #[cfg(feature = "kafka")]
    Kafka(kafka::Kafka),
    Postgres(Box<postgres::Outbox>),
    Sqs(sqs::Sqs),
}

/// One `--source`, checked and not yet connected.
pub struct Configured {
    address: Address,
    kind: Kind,
}

impl Configured {
    /// No error quotes the URL's credentials.
    pub fn parse(url: &str, network: &Network) -> Result<Configured> {
        let address = Address::parse(url)?;
        let kind = match address.scheme.as_str() {
            "amqp" | "amqps" => amqp::Amqp::new(&address, network).map(Kind::Amqp),
            #[cfg(feature = "kafka")]
            "kafka" => kafka::Kafka::new(&address, network).map(Kind::Kafka),
            #[cfg(not(feature = "kafka"))]
            "kafka" => Err(anyhow::anyhow!("this build has no Kafka client; build it with `--features kafka`")),
            "postgres" | "postgresql" => postgres::Outbox::new(&address, network).map(|it| Kind::Postgres(it.into())),
            "sqs+https" | "sqs+http" => sqs::Sqs::new(&address, network).map(Kind::Sqs),
            _ => Err(anyhow::anyhow!("it must begin with kafka://, amqp://, amqps://, sqs+https:// or postgres://")),
        };
        let kind =
            kind.map_err(|error| anyhow::anyhow!("--source {}: {}", address.name(), address.describe(&error)))?;
        Ok(Configured { address, kind })
    }

    /// Its URL, with no credentials.
    pub fn name(&self) -> String {
        self.address.name()
    }

    /// Publishes its messages until `stop`, through any outage of the source or the database.
    pub async fn follow(self, store: Store, rules: Arc<Rules>, stop: CancellationToken) {
        let reader = Reader::new(self.address, store, rules, stop);
        match self.kind {
            Kind::Amqp(it) => reader.follow(|| it.connect()).await,
            #[cfg(feature = "kafka")]
            Kind::Kafka(it) => reader.follow(|| it.connect()).await,
            Kind::Postgres(it) => reader.follow(|| it.connect()).await,
            Kind::Sqs(it) => reader.follow(|| it.connect()).await,
        }
    }
}
