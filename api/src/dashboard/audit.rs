//! The audit log.

use actix_web::HttpResponse;
use askama::Template;
use payhook_shared::audit::AuditRecord;
use payhook_shared::page::{Cursor, Page};
use serde_json::Value;

use super::look;
use super::visit::Visit;
use super::{assets, format, mendable, page};
use crate::ops::audit::{self, AuditParams};
use crate::problem::{Problem, Result};

#[derive(Template)]
#[template(path = "audit.html")]
struct AuditPage<'a> {
    visit: &'a Visit,
    records: Vec<AuditRecord>,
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
        let platform = look::brand(&self.visit.app)
            .name
            .as_deref()
            .filter(|_| actor.key_id.is_none() && !self.visit.may_oversee());
        platform.or(actor.name.as_deref()).unwrap_or("An unnamed key")
    }
}

pub async fn list(visit: Visit) -> Result<HttpResponse> {
    let query = &visit.query;
    let found = async {
        let wanted = AuditParams {
            merchant_id: query.owned("merchantId"),
            target_id: query.owned("targetId"),
            action: query.owned("action"),
            key_id: query.parse("keyId")?,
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
    page(&AuditPage { visit: &visit, records, next_cursor, is_filtered, problem }, problem)
}
