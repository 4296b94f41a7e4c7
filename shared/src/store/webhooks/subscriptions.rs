//! The part of each webhook that publishing needs.

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;

use uuid::Uuid;
use xxhash_rust::xxh3::xxh3_64_with_seed;

use crate::domain::webhooks::filter::Filter;
use crate::domain::webhooks::subscription::{Parent, Route, Routing, Rule};
use crate::domain::webhooks::webhook::PULL;
use crate::provider::Providers;
use crate::store::merchants;
use crate::store::sql::{On, Result, Row, Rows, StoreError};

/// Gives a merchant's rule with this hash, if it has been parsed before.
pub type KnownRule<'a> = &'a (dyn Fn(&str, u64) -> Option<Arc<Rule>> + Sync);

fn read_rule(row: &Row, known: KnownRule<'_>) -> Result<Arc<Rule>> {
    let (filter, number): (Option<&str>, i64) = (row.get("filter")?, row.get("number")?);
    let channels: Option<&str> = row.get("channels")?;
    let parts = [row.get("mode")?, row.get("events")?, filter.unwrap_or_default(), channels.unwrap_or_default()];
    let hash = parts.iter().fold(number.cast_unsigned(), |seed, part: &&str| xxh3_64_with_seed(part.as_bytes(), seed));
    if let Some(rule) = known(row.get("merchant")?, hash) {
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

/// What each of the merchants' events are routed by.
pub async fn routings(
    mut on: On<'_>,
    providers: &Providers,
    known: KnownRule<'_>,
    merchant_ids: impl IntoIterator<Item = &Arc<str>>,
) -> Result<HashMap<Arc<str>, Routing>> {
    let mut routings = own_routings((&mut on).into(), providers, known, merchant_ids, "TRUE").await?;
    let parent_ids = BTreeSet::from_iter(routings.values().flat_map(|it| &it.parent).map(|parent| parent.id.clone()));
    if !parent_ids.is_empty() {
        let parents = own_routings(on, providers, known, &parent_ids, "include_children").await?;
        for Routing { parent, routes, .. } in routings.values_mut() {
            let Some((found, parent)) = parent.as_mut().and_then(|it| Some((parents.get(&it.id)?, it))) else {
                continue;
            };
            parent.version = found.version;
            let inherited =
                |it: &Route| Route { to_parent: true, allows_callback_url: false, rule: it.rule.clone(), ..*it };
            routes.extend(found.routes.iter().map(inherited));
        }
    }
    routings.values_mut().for_each(|routing| routing.routes.sort_by_key(|route| route.number));
    Ok(routings)
}

/// With only their own webhooks that meet the condition, all of one moment.
async fn own_routings(
    on: On<'_>,
    providers: &Providers,
    known: KnownRule<'_>,
    merchant_ids: impl IntoIterator<Item = &Arc<str>>,
    condition: &str,
) -> Result<HashMap<Arc<str>, Routing>> {
    let (mut query, mut wanted) = (on.query(""), Rows::new("wanted", "merchant"));
    merchant_ids.into_iter().for_each(|merchant_id| wanted.push([merchant_id.into()]));
    let sql = format!(
        "SELECT merchant, {} AS merchant_version, x.uid AS erasure, x.last_event_uid,
            (SELECT parent_uid FROM merchants WHERE id = merchant) AS parent_uid,
            (SELECT id FROM merchants WHERE uid = (SELECT parent_uid FROM merchants WHERE id = merchant)) AS parent_id,
            number, id, version, provider, events, filter, ordered, mode, channels, url = '{PULL}' AS is_pulled
         FROM {} LEFT JOIN merchant_erasures x
            ON x.uid = (SELECT uid FROM merchant_erasures WHERE merchant_id = merchant ORDER BY uid DESC LIMIT 1)
         LEFT JOIN webhooks w ON w.merchant_id = merchant AND status <> 'deleted' AND status <> 'disabled' AND NOT unlisted
            AND {condition}",
        merchants::version(),
        wanted.bind_as_table(&mut query)
    );
    let mut routings = HashMap::new();
    for row in query.push(&sql).all(on).await? {
        let erased = row.get::<Option<Uuid>>("erasure")?.max(row.get("last_event_uid")?);
        let parent = row.get::<Option<&str>>("parent_id")?.zip(row.get("parent_uid")?);
        let parent = parent.map(|(id, uid)| Parent { id: id.into(), uid, version: merchants::ABSENT });
        let unrouted = Routing { version: row.get("merchant_version")?, erased, parent, routes: Vec::new() };
        let routing = routings.entry(row.get::<&str>("merchant")?.into()).or_insert(unrouted);
        let Some(number) = row.get("number")? else { continue };
        routing.routes.push(Route {
            number,
            id: row.get("id")?,
            version: row.get("version")?,
            ordered: row.get("ordered")?,
            to_parent: false,
            allows_callback_url: !row.get::<bool>("is_pulled")?
                && providers.get(row.get("provider")?).is_some_and(|it| it.allows_callback_url()),
            rule: read_rule(&row, known)?,
        });
    }
    Ok(routings)
}
