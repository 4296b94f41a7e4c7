//! The part of each webhook that publishing needs.

use std::sync::Arc;

use crate::domain::filter::Filter;
use crate::domain::route::Route;
use crate::provider::Providers;
use crate::store::sql::{On, Result, Row, StoreError};

pub struct StoredRoute {
    pub merchant_id: Arc<str>,
    pub route: Route,
    /// The length of its patterns and filter.
    pub text_bytes: usize,
}

fn read_route(row: &Row, providers: &Providers) -> Result<StoredRoute> {
    let filter: Option<&str> = row.get("filter")?;
    let route = Route {
        number: row.get("number")?,
        id: row.get("id")?,
        version: row.get("version")?,
        mode: row.name("mode")?,
        ordered: row.get("ordered")?,
        allows_callback_url: providers.get(row.get("provider")?).is_some_and(|provider| provider.allows_callback_url()),
        patterns: row.json("events")?,
        filter: filter.map(Filter::parse).transpose().map_err(unreadable_filter)?,
    };
    let text_bytes = row.get::<&str>("events")?.len() + filter.map_or(0, str::len);
    Ok(StoredRoute { merchant_id: row.get::<&str>("merchant_id")?.into(), route, text_bytes })
}

pub fn unreadable_filter(error: impl std::fmt::Display) -> StoreError {
    StoreError::Unreadable(format!("a webhook's filter: {error}"))
}

/// The merchants' webhooks that take events, in no order.
pub async fn of_merchants(on: On<'_>, providers: &Providers, merchant_ids: Vec<&Arc<str>>) -> Result<Vec<StoredRoute>> {
    let query = on
        .query("SELECT number, id, version, merchant_id, provider, events, filter, ordered, mode FROM webhooks")
        .push("WHERE status IN ('active', 'paused') AND NOT hidden AND")
        .one_of("merchant_id", merchant_ids);
    query.map(on, |row| read_route(row, providers)).await
}
