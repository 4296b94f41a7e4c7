//! One request from a visitor who is signed in. No page can get one without the session and CSRF checks.

use actix_web::dev::Payload;
use actix_web::web::Data;
use actix_web::{FromRequest, HttpMessage, HttpRequest, HttpResponse};
use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use futures_util::future::LocalBoxFuture;
use payhook_shared::event::OPERATOR;
use payhook_shared::key::Role;
use payhook_shared::mode::Mode;
use payhook_shared::page::{Cursor, Paging};
use payhook_shared::time::Time;
use payhook_shared::webhook::Webhook;

use super::cookies;
use super::tab::{self, Tab};
use crate::dashboard::parts::fields::{self, Fields};
use crate::dashboard::parts::format::Moment;
use crate::dashboard::parts::notice;
use crate::dashboard::parts::response::redirect;
use crate::ops::access::sessions;
use crate::ops::{Action, App, Caller};
use crate::ops::{merchants, operator};
use crate::problem::{Problem, Result, if_found};
use crate::request::body::Body;
use crate::request::{observe, params};

/// Room in a form for the fields beside a test event's data.
const FORM_BYTES: usize = 256 << 10;

#[derive(Clone)]
pub struct Visit {
    pub app: Data<App>,
    pub caller: Caller,
    pub now: Time,
    pub path: String,
    pub is_framed: bool,
    /// Where a link leads that is opened from a frame in a new tab, which gets none of the frame's cookies.
    pub root_elsewhere: Option<String>,
    /// The chosen merchant does not exist.
    pub chose_nobody: bool,
    /// Of the one merchant that the visitor is confined to.
    pub merchant_name: Option<String>,
    pub query: Fields,
    /// Empty unless the request is a POST.
    pub form: Fields,
    pub csrf_token: String,
    /// Since when the operator holds all sending.
    pub paused_since: Option<Time>,
}

impl FromRequest for Visit {
    type Error = Problem;
    type Future = LocalBoxFuture<'static, Result<Visit>>;

    fn from_request(request: &HttpRequest, payload: &mut Payload) -> Self::Future {
        let (request, body) = (request.clone(), Body::from_request(request, payload));
        Box::pin(async move {
            let app = request.app_data::<Data<App>>().cloned().ok_or_else(Problem::unavailable)?;
            let token = cookies::token(&app, &request).ok_or_else(|| Problem::unauthorized("sign in first"))?;
            let mut visit = Visit {
                caller: sessions::holder_of_session(&app, &token).await?,
                now: app.now(),
                path: Tab::split(request.path()).map_or(request.path().to_owned(), |(_, plain)| plain),
                is_framed: tab::is_framed(&request),
                root_elsewhere: tab::is_framed(&request).then(|| Tab::Carrying(token.clone()).root()),
                chose_nobody: false,
                merchant_name: None,
                query: Fields::default(),
                form: Fields::default(),
                csrf_token: URL_SAFE_NO_PAD.encode(app.hash(&format!("forms of {token}")).0),
                paused_since: None,
                app,
            };
            visit.caller.actor.request_id = observe::id_of(&request);
            visit.paused_since = operator::paused_since(&visit.app, &visit.caller).await?;
            if let Some(id) = visit.caller.merchant_id.clone() {
                let merchant = if_found(merchants::find(&visit.app, &visit.caller, &id).await)?;
                visit.merchant_name = merchant.and_then(|merchant| merchant.profile.name).or(Some(id));
            }
            // For the error page.
            request.extensions_mut().insert(visit.clone());
            visit.caller.throttle(&visit.app)?;
            visit.query = Fields::of_query(&request)?;
            visit.chose_nobody =
                visit.require_known(visit.chosen_merchant()).await.is_err_and(|problem| problem.status == 422);
            if !request.method().is_safe() {
                visit.read_form(body.await?).await?;
            }
            Ok(visit)
        })
    }
}

impl Visit {
    async fn read_form(&mut self, body: Body) -> Result<()> {
        // Percent-encoding triples a byte.
        let limits = &self.app.rules().limits;
        let limit = limits.max_event_text_bytes().max(3 * limits.max_event_bytes + FORM_BYTES);
        self.form = Fields::of_form(&self.app, Some(&self.caller), body, limit).await?;
        // Comparing hashes gives nothing away by how long it takes.
        let hash = |token: &str| self.app.hash(token);
        if hash(self.form.text("csrf")) == hash(&self.csrf_token) {
            return Ok(());
        }
        Err(Problem::forbidden("this form is from an earlier session; go back, reload the page and try again"))
    }

    /// The API makes a merchant at its first use, which would turn an operator's slip into a merchant.
    pub async fn require_known(&self, merchant_id: Option<&str>) -> Result<()> {
        let Some(id) = merchant_id.filter(|id| self.may_oversee() && *id != OPERATOR) else { return Ok(()) };
        let unknown = || Problem::invalid("merchantId", "").saying(&format!("no such merchant: “{id}”"));
        if_found(merchants::find(&self.app, &self.caller, id).await)?.map(drop).ok_or_else(unknown)
    }

    /// Why some buttons are missing.
    pub fn limits(&self) -> Option<String> {
        let role = match self.caller.role {
            Role::Read => "The role read can only look. Sending again takes support; changes and secrets take manage. ",
            Role::Support => {
                "The role support can look, test and send again. Changes and secrets take the role manage. "
            }
            _ => "",
        };
        let mode = match self.caller.mode {
            Mode::Both => "",
            Mode::Live => "You see live data only, and not the webhooks that also take test events.",
            Mode::Test => "You see test data only, and cannot change what also holds for live data, such as alerts.",
        };
        Some(format!("{role}{mode}")).filter(|text| !text.is_empty())
    }

    pub fn may_manage(&self) -> bool {
        self.caller.may(Action::Manage)
    }

    pub fn may_resend(&self) -> bool {
        self.caller.may(Action::Resend)
    }

    pub fn may_pause(&self) -> bool {
        self.may_administer() && self.spans_modes()
    }

    pub fn may_oversee(&self) -> bool {
        self.caller.may(Action::Oversee)
    }

    pub fn may_administer(&self) -> bool {
        self.caller.may(Action::Administer)
    }

    /// Whether the visitor sees live and test data side by side.
    pub fn spans_modes(&self) -> bool {
        self.caller.mode == Mode::Both
    }

    pub fn may_manage_webhook(&self, webhook: &Webhook) -> bool {
        self.may_manage() && self.caller.mode.covers(webhook.settings.mode)
    }

    /// The merchant to whom an operator has narrowed the dashboard.
    pub fn chosen_merchant(&self) -> Option<&str> {
        self.query.get("merchantId")
    }

    /// The one merchant that the pages are about, if there is one.
    pub fn merchant_id(&self) -> Option<&str> {
        self.caller.merchant_id.as_deref().or(self.chosen_merchant())
    }

    pub fn offers_mail(&self) -> bool {
        self.app.config.portal.sends_mail && self.merchant_id().is_some()
    }

    /// Whether a provider is anything that the visitor chooses.
    pub fn knows_providers(&self) -> bool {
        self.may_oversee() || self.app.config.portal.offered_providers.len() != 1
    }

    /// The addresses that deliveries come from.
    pub fn egress(&self) -> Vec<String> {
        self.app.config.egress_ranges.iter().map(ToString::to_string).collect()
    }

    pub fn spans_merchants(&self) -> bool {
        self.may_oversee() && self.chosen_merchant().is_none()
    }

    /// The first part of the path after `/dashboard`.
    pub fn is_in(&self, section: &str) -> bool {
        self.path.split('/').nth(2).unwrap_or_default() == section.trim_start_matches('/')
    }

    /// A link to a page of the dashboard, for the chosen merchant.
    pub fn to(&self, page: &str) -> String {
        self.to_with(page, &[])
    }

    pub fn to_with(&self, page: &str, query: &[(&str, &str)]) -> String {
        let merchant = ("merchantId", self.query.text("merchantId"));
        fields::link(&format!("/dashboard{page}"), [merchant].into_iter().chain(query.iter().copied()))
    }

    pub fn to_filtered(&self, page: &str, name: &str, value: &(impl ToString + ?Sized)) -> String {
        self.to_with(page, &[(name, &value.to_string())])
    }

    /// A link to one webhook, delivery or key, or to one of its `action`s.
    pub fn to_item(&self, list: &str, id: &impl std::fmt::Display, action: &str) -> String {
        self.to(&format!("/{list}/{id}{action}"))
    }

    pub fn to_event(&self, merchant_id: &str, id: &str) -> String {
        self.to_event_action(merchant_id, id, "")
    }

    pub fn to_event_action(&self, merchant_id: &str, id: &str, action: &str) -> String {
        let id = percent_encoding::utf8_percent_encode(id, fields::PATH_SEGMENT);
        self.to_with(&format!("/events/{id}{action}"), &[("of", if self.may_oversee() { merchant_id } else { "" })])
    }

    /// This page from its start, with one parameter changed, or removed by an empty value.
    pub fn with(&self, name: &str, value: &str) -> String {
        let kept = self.query.pairs().filter(|(kept, _)| ![name, "cursor", "done"].contains(kept));
        fields::link(&self.path, kept.chain([(name, value)]))
    }

    pub fn older(&self, cursor: &Cursor) -> String {
        self.with("cursor", &cursor.to_string())
    }

    pub fn paging(&self) -> Result<Paging> {
        params::paging(self.query.number("limit")?, self.query.get("cursor"))
    }

    pub fn is_first_page(&self) -> bool {
        self.query.get("cursor").is_none()
    }

    /// Goes to a page, which then says what was `done`.
    pub fn finish(&self, page: &str, done: &str) -> HttpResponse {
        redirect(&self.to_with(page, &[("done", done)]))
    }

    pub fn notice(&self) -> Option<&'static str> {
        notice::text(self.query.get("done")?)
    }

    pub fn time(&self, time: &Time) -> Moment {
        Moment::absolute(*time, self.now)
    }

    pub fn ago(&self, time: &Time) -> Moment {
        Moment::relative(*time, self.now)
    }
}
