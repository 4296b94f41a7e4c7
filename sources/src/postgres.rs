//! An outbox table in another PostgreSQL. Rows are read from the oldest and deleted, with no high-water mark, so one
//! that commits late is not skipped. Each batch is one transaction of plain statements, which a pooler can carry.

use std::time::Duration;

use anyhow::{Context, Result, ensure};
use payhook_shared::store::SourceMessage;
use sqlx::postgres::{PgConnectOptions, PgRow};
use sqlx::{AssertSqlSafe, ConnectOptions, PgConnection, Row};

use crate::address::Address;
use crate::source::{BATCH_BYTES, BATCH_MESSAGES, Network, Source};

pub const OUTBOX_DDL: &str = include_str!("outbox.sql");
const INTERVAL: Duration = Duration::from_millis(100);
/// With the table's oid, the lock that lets one node read at a time. It spells "payh".
const LOCK_CLASS: i32 = 0x7061_7968;

pub struct Outbox {
    options: PgConnectOptions,
    table: String,
}

pub struct Connected {
    connection: PgConnection,
    table: String,
    positions: Vec<String>,
}

impl Outbox {
    pub fn new(address: &Address, network: &Network) -> Result<Outbox> {
        address.allow_only(&["table", "sslmode", "sslrootcert", "sslcert", "sslkey", "password", "host", "options"])?;
        let table = address.parameter("table").unwrap_or("payhook_outbox");
        let is_name =
            |part: &str| !part.is_empty() && part.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'_');
        ensure!(
            table.split('.').all(is_name),
            "`table` must be a name of letters, digits and _, with or without its schema"
        );

        let mut url = url::Url::parse(&address.url())?;
        let own_root = network.ca_file.as_ref().and_then(|file| file.to_str()).map(|file| ("sslrootcert", file));
        url.query_pairs_mut()
            .extend_pairs(own_root)
            .extend_pairs(address.parameters.iter().filter(|(name, _)| name != "table"));
        // PgBouncer refuses a connection that sets `extra_float_digits`.
        let options = PgConnectOptions::from_url(&url)?.extra_float_digits(None).application_name("payhook source");
        Ok(Outbox { options: options.disable_statement_logging(), table: table.to_owned() })
    }

    pub async fn connect(&self) -> Result<Connected> {
        Ok(Connected { connection: self.options.connect().await?, table: self.table.clone(), positions: Vec::new() })
    }
}

impl Connected {
    async fn run(&mut self, sql: String) -> Result<Vec<PgRow>> {
        sqlx::raw_sql(AssertSqlSafe(sql)).fetch_all(&mut self.connection).await.map_err(|error| {
            match error.as_database_error() {
                Some(said) if said.code().is_some_and(|code| ["42P01", "42703"].contains(&&*code)) => {
                    anyhow::anyhow!("{}; `payhook outbox ddl` prints the table", said.message())
                }
                Some(said) => anyhow::anyhow!("{}", said.message()),
                None => error.into(),
            }
        })
    }
}

impl Source for Connected {
    async fn fetch(&mut self) -> Result<Vec<SourceMessage>> {
        // The timeout frees the lock from a node that has frozen.
        let (table, begin) =
            (&self.table, "BEGIN; SET LOCAL idle_in_transaction_session_timeout = '20s'; SET LOCAL timezone = 'UTC'");
        let rows = self.run(format!(
            "{begin};
             SELECT position::text, uid::text, traceparent, json_build_object('merchantId', merchant_id, 'type', type,
                'data', data, 'id', id, 'livemode', livemode, 'orderingKey', ordering_key, 'deliverAt', deliver_at,
                'occurredAt', occurred_at, 'callbackUrl', callback_url, 'references', refs, 'channels', channels)::text
             FROM (SELECT *, sum(octet_length(data::text)) OVER (ORDER BY position) - octet_length(data::text) AS before
                FROM (SELECT * FROM {table} ORDER BY position LIMIT {BATCH_MESSAGES}) AS oldest) AS batch
             WHERE (SELECT pg_try_advisory_xact_lock({LOCK_CLASS}, '{table}'::regclass::oid::int))
                AND coalesce(before, 0) < {BATCH_BYTES} ORDER BY batch.position"
        ));
        let rows = rows.await?;
        if rows.is_empty() {
            self.run("ROLLBACK".to_owned()).await?;
            tokio::time::sleep(INTERVAL).await;
        }
        self.positions =
            rows.iter().map(|row| Ok(row.try_get::<&str, _>(0)?.parse::<i64>()?.to_string())).collect::<Result<_>>()?;
        let read =
            |row: &PgRow| Ok(SourceMessage::new(row.try_get(1)?, row.try_get::<&str, _>(3)?.into(), row.try_get(2)?));
        rows.iter().map(read).collect()
    }

    async fn settle(&mut self) -> Result<()> {
        self.run(format!("DELETE FROM {} WHERE position IN ({}); COMMIT", self.table, self.positions.join(",")))
            .await
            .map(drop)
    }

    async fn lag(&mut self) -> Result<i64> {
        let rows =
            self.run(format!("SELECT count(*) FROM (SELECT FROM {} LIMIT 100000) AS waiting", self.table)).await?;
        Ok(rows.first().context("it gave no count")?.try_get(0)?)
    }
}
