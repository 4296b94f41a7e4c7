//! The part of each webhook that publishing needs.

use std::sync::Arc;

use xxhash_rust::xxh3::xxh3_64_with_seed;

use crate::domain::webhooks::filter::Filter;
use crate::domain::webhooks::subscription::{Route, Rule};
use crate::provider::Providers;
use crate::store::sql::{On, Result, Row, StoreError};

/// Gives the rule with this hash, if it has been parsed before.
pub type KnownRule<'a> = &'a (dyn Fn(u64) -> Option<Arc<Rule>> + Sync);

fn read_rule(row: &Row, known: KnownRule<'_>) -> Result<Arc<Rule>> {
    let (filter, number): (Option<&str>, i64) = (row.get("filter")?, row.get("number")?);
    let channels: Option<&str> = row.get("channels")?;
    let parts = [row.get("mode")?, row.get("events")?, filter.unwrap_or_default(), channels.unwrap_or_default()];
    let hash = parts.iter().fold(number.cast_unsigned(), |seed, part: &&str| xxh3_64_with_seed(part.as_bytes(), seed));
    if let Some(rule) = known(hash) {
        return Ok(rule);
    }
    Ok(Arc::new(Rule {
        hash,
        mode: row.name("mode")?,
        patterns: row.json("events")?,
        channels: row.list("channels")?,
        filter: filter.map(Filter::parse).transpose().map_err(unreadable_filter)?,
        filter_bytes: filter.map_or(0, str::len),
    }))
}

pub fn unreadable_filter(error: impl std::fmt::Display) -> StoreError {
    StoreError::Unreadable(format!("a webhook's filter: {error}"))
}

/// The merchants' webhooks that take events, in no order, each with its merchant.
pub async fn of_merchants(
    on: On<'_>,
    providers: &Providers,
    known: KnownRule<'_>,
    merchant_ids: Vec<&Arc<str>>,
) -> Result<Vec<(Arc<str>, Route)>> {
    let query = on
        .query(
            "SELECT number, id, version, merchant_id, provider, events, filter, ordered, mode, channels FROM webhooks",
        )
        .push("WHERE status <> 'deleted' AND status <> 'disabled' AND NOT unlisted AND")
        .one_of("merchant_id", merchant_ids);
    let read = |row: &Row| {
        let provider = providers.get(row.get("provider")?);
        let route = Route {
            number: row.get("number")?,
            id: row.get("id")?,
            version: row.get("version")?,
            ordered: row.get("ordered")?,
            allows_callback_url: provider.is_some_and(|provider| provider.allows_callback_url()),
            rule: read_rule(row, known)?,
        };
        Ok((row.get::<&str>("merchant_id")?.into(), route))
    };
    query.map(on, read).await
}
