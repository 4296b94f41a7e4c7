//! API keys, for admins.

use actix_web::HttpResponse;
use actix_web::web::Path;
use askama::Template;
use payhook_shared::key::Key;
use payhook_shared::page::{Cursor, Page};
use uuid::Uuid;

use super::visit::Visit;
use crate::dashboard::parts::brand::Stranger;
use crate::dashboard::parts::response::{mendable, page};
use crate::dashboard::parts::{assets, format};
use crate::ops::Action;
use crate::ops::access::keys::{self, CreatedKey, KeyInput};
use crate::problem::{Problem, Result};

#[derive(Template)]
#[template(path = "keys.html")]
struct KeysPage<'a> {
    visit: &'a Visit,
    keys: Vec<Key>,
    next_cursor: Option<Cursor>,
    created: Option<&'a CreatedKey>,
    /// The one admin key that still works, if there is no other.
    last_admin: Option<Uuid>,
    problem: Option<&'a Problem>,
}

impl KeysPage<'_> {
    /// What revoking the key costs the visitor, and the way back in.
    fn warning(&self, key: &Key) -> Option<&'static str> {
        if self.last_admin == Some(key.id) {
            Some(
                "This is the last admin key. Without it nobody can administer payhook, until you run `payhook keys create --role admin` on the server. Better create another first.",
            )
        } else {
            let own = "You are signed in with this key, so you will be signed out. Sign in again with another admin key; `payhook keys create --role admin` on the server makes one.";
            (self.visit.caller.key_id == Some(key.id)).then_some(own)
        }
    }
}

#[derive(Template)]
#[template(path = "locked_out.html")]
struct LockedOutPage {
    visit: Stranger,
    which: &'static str,
}

async fn render(visit: &Visit, created: Option<&CreatedKey>, problem: Option<&Problem>) -> Result<HttpResponse> {
    let Page { data: keys, next_cursor } =
        keys::list(&visit.app, &visit.caller, visit.chosen_merchant(), visit.paging()?).await?;
    let last_admin = keys::last_admin(&visit.app, &visit.caller).await?;
    page(&KeysPage { visit, keys, next_cursor, created, last_admin, problem }, problem)
}

pub async fn list(visit: Visit) -> Result<HttpResponse> {
    render(&visit, None, None).await
}

/// Answers with the page and not a redirect, as the key cannot be read again.
pub async fn create(visit: Visit) -> Result<HttpResponse> {
    let form = &visit.form;
    let created = async {
        visit.caller.require(Action::Administer)?;
        visit.require_known(form.get("merchantId")).await?;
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
    let Visit { app, caller, form, .. } = &visit;
    let (key, last_admin) =
        (keys::with_value(app, caller, form.text("key")).await?, keys::last_admin(app, caller).await?);
    if let Some(key) = key.filter(|key| [last_admin, caller.key_id].contains(&Some(key.id))) {
        // It has leaked, so it goes at once. The warning is the last page that its holder gets.
        keys::revoke_by_value(app, caller, form.text("key")).await?;
        let which = if last_admin == Some(key.id) { "the last admin key" } else { "the key that you signed in with" };
        return page(&LockedOutPage { visit: Stranger { app: app.clone() }, which }, None);
    }
    match keys::revoke_by_value(app, caller, form.text("key")).await {
        Err(problem) if matches!(problem.status, 404 | 409) => render(&visit, None, Some(&problem)).await,
        revoked => revoked.map(|()| visit.finish("/keys", "revoked")),
    }
}
