//! The audit log.

use actix_web::HttpResponse;
use askama::Template;
use indexmap::IndexMap;
use payhook_shared::audit::{ACTIONS, AuditRecord};
use payhook_shared::page::{Cursor, Page, Paging};
use serde_json::Value;

use super::visit::Visit;
use crate::dashboard::parts::fields::Fields;
use crate::dashboard::parts::response::{mendable, page};
use crate::dashboard::parts::{assets, brand, format};
use crate::ops::access::audit::{self, AuditParams};
use crate::ops::access::keys;
use crate::problem::{Problem, Result};

const MOST_KEYS: usize = 200;

#[derive(Template)]
#[template(path = "audit.html")]
struct AuditPage<'a> {
    visit: &'a Visit,
    records: Vec<AuditRecord>,
    /// The id and name of each key that the filter offers.
    keys: IndexMap<String, String>,
    next_cursor: Option<Cursor>,
    is_filtered: bool,
    problem: Option<&'a Problem>,
}

/// As `old → new`, or the one of them that there is.
fn change(change: &Value) -> String {
    let shown = |value: &Value| value.as_str().map_or_else(|| value.to_string(), str::to_owned);
    match (&change["old"], &change["new"]) {
        (Value::Null, new) => shown(new),
        (old, Value::Null) => format!("{} → none", shown(old)),
        (old, new) => format!("{} → {}", shown(old), shown(new)),
    }
}

impl AuditPage<'_> {
    /// To a merchant, payhook and its operator are the platform.
    fn actor<'r>(&'r self, AuditRecord { actor, .. }: &'r AuditRecord) -> &'r str {
        let platform = brand::brand(&self.visit.app)
            .name
            .as_deref()
            .filter(|_| actor.key_id.is_none() && !self.visit.may_oversee());
        platform.or(actor.name.as_deref()).unwrap_or("An unnamed key")
    }
}

fn action(query: &Fields) -> Result<Option<String>> {
    match query.get("action").map(str::to_lowercase) {
        Some(action) if !ACTIONS.contains(&action.as_str()) => {
            Err(Problem::invalid("action", "must be one from the list"))
        }
        action => Ok(action),
    }
}

/// The keys that the visitor may list, those in the records, which may be revoked, and the chosen one.
async fn key_choices(visit: &Visit, records: &[AuditRecord]) -> Result<IndexMap<String, String>> {
    let mut named =
        Vec::from_iter(records.iter().filter_map(|record| Some((record.actor.key_id?, record.actor.name.clone()))));
    if visit.may_administer() {
        let listed = keys::list(&visit.app, &visit.caller, visit.chosen_merchant(), Paging::first(MOST_KEYS)).await?;
        named.extend(listed.data.into_iter().map(|key| (key.id, key.name)));
    }
    let mut choices =
        IndexMap::from_iter(named.iter().map(|(id, name)| (id.to_string(), format::distinction(name.as_deref(), id))));
    if let Some(chosen) = visit.query.owned("keyId") {
        choices.entry(chosen.clone()).or_insert(chosen);
    }
    Ok(choices)
}

pub async fn list(visit: Visit) -> Result<HttpResponse> {
    let query = &visit.query;
    let found = async {
        let wanted = AuditParams {
            merchant_id: query.owned("merchantId"),
            target_id: query.owned("targetId"),
            action: action(query)?,
            key_id: query.id("keyId")?,
            since: query.time("since")?,
            until: query.time("until")?,
            limit: query.number("limit")?,
            cursor: query.owned("cursor"),
        };
        audit::list(&visit.app, &visit.caller, wanted).await
    };
    let found = mendable(found.await)?;
    let problem = found.as_ref().err().cloned();
    let Page { data: records, next_cursor } = found.unwrap_or(Page { data: Vec::new(), next_cursor: None });
    let (is_filtered, problem) = (query.has_any(&["targetId", "action", "keyId", "since", "until"]), problem.as_ref());
    let keys = key_choices(&visit, &records).await?;
    page(&AuditPage { visit: &visit, records, keys, next_cursor, is_filtered, problem }, problem)
}
