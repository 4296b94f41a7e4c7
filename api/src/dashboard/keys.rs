//! API keys, for admins.

use actix_web::HttpResponse;
use actix_web::web::Path;
use askama::Template;
use payhook_shared::key::Key;
use payhook_shared::page::{Cursor, Page};

use super::visit::Visit;
use super::{assets, format, mendable, page};
use crate::ops::keys::{self, CreatedKey, KeyInput};
use crate::problem::{Problem, Result};

#[derive(Template)]
#[template(path = "keys.html")]
struct KeysPage<'a> {
    visit: &'a Visit,
    keys: Vec<Key>,
    next_cursor: Option<Cursor>,
    created: Option<&'a CreatedKey>,
    problem: Option<&'a Problem>,
}

async fn render(visit: &Visit, created: Option<&CreatedKey>, problem: Option<&Problem>) -> Result<HttpResponse> {
    let Page { data: keys, next_cursor } =
        keys::list(&visit.app, &visit.caller, visit.chosen_merchant(), visit.paging()?).await?;
    page(&KeysPage { visit, keys, next_cursor, created, problem }, problem)
}

pub async fn list(visit: Visit) -> Result<HttpResponse> {
    render(&visit, None, None).await
}

/// Answers with the page and not a redirect, as the key cannot be read again.
pub async fn create(visit: Visit) -> Result<HttpResponse> {
    let form = &visit.form;
    let created = async {
        let role = form.parse("role")?.ok_or_else(|| Problem::invalid("role", "is required"))?;
        let input = KeyInput {
            role,
            merchant_id: form.owned("merchantId"),
            mode: form.parse("mode")?,
            key: None,
            name: form.owned("name"),
            expires_at: form.time("expiresAt")?,
        };
        keys::create(&visit.app, &visit.caller, input).await
    };
    let created = mendable(created.await)?;
    render(&visit, created.as_ref().ok(), created.as_ref().err()).await
}

pub async fn revoke(visit: Visit, id: Path<String>) -> Result<HttpResponse> {
    keys::revoke(&visit.app, &visit.caller, &id).await.map(|()| visit.finish("/keys", "revoked"))
}

pub async fn revoke_by_value(visit: Visit) -> Result<HttpResponse> {
    match keys::revoke_by_value(&visit.app, &visit.caller, visit.form.text("key")).await {
        Err(problem) if matches!(problem.status, 404 | 409) => render(&visit, None, Some(&problem)).await,
        revoked => revoked.map(|()| visit.finish("/keys", "revoked")),
    }
}
