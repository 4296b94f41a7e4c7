//! The fields of a webhook as they are sent, and their checks. Registering is changing the defaults.

use std::sync::Arc;

use payhook_shared::credentials::{Auth, ClientCertificate};
use payhook_shared::filter::Filter;
use payhook_shared::mode::Mode;
use payhook_shared::provider::Provider;
use payhook_shared::webhook::{DEFAULT_MAX_CONCURRENCY, PULL, Settings, WebhookStatus};
use payhook_shared::{channel, input, json};
use serde::Deserialize;
use serde_json::value::RawValue;
use utoipa::ToSchema;
use utoipa::openapi::{RefOr, Schema};

use super::providers;
use super::{credentials, headers, scripts, secret_rules, view, warnings};
use crate::ops::{App, Caller};
use crate::problem::{Problem, Result};
use crate::request::params::within;
use crate::request::typed::{Change, Texts, Whole, present};

pub const LONGEST_WAIT_SECONDS: u32 = 30 * 24 * 3600;
const MOST_PATTERNS: usize = 2000;
const FILTER_BYTES: usize = 16 << 10;
const METADATA_BYTES: usize = 4096;
const DESCRIPTION_LENGTH: usize = 2000;

#[derive(Clone, Default, Deserialize, ToSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields, default)]
#[schema(examples(json!({"status": "paused"})))]
pub struct WebhookInput {
    /// Required to register, unless the key is one merchant's.
    pub merchant_id: Option<String>,
    /// May hold Basic credentials, as `https://user:password@example.com/`. With `pull:`, its deliveries are fetched.
    #[serde(deserialize_with = "present")]
    #[schema(value_type = String)]
    pub url: Change<String>,
    /// Exact types, or patterns: a final `*` stands for all the rest, as in `payment.*`, and another for one segment.
    #[serde(deserialize_with = "present")]
    #[schema(value_type = Vec<String>, min_items = 1, max_items = 2000)]
    pub events: Change<Vec<String>>,
    /// With any, it takes only events that share one.
    #[serde(deserialize_with = "present")]
    #[schema(value_type = Option<Vec<String>>, max_items = 10)]
    pub channels: Change<Vec<String>>,
    /// Which events it takes, by their `livemode`. The key's own unless set, or else `--default-mode`.
    #[serde(deserialize_with = "present")]
    pub mode: Option<Option<Mode>>,
    /// The merchant's `defaultProvider` unless set, or else `--default-provider`, or else `sbtcpay`.
    #[serde(deserialize_with = "present")]
    pub provider: Option<Option<String>>,
    /// The secret that the receiver already has; generated unless set. Changing it here leaves no overlap.
    #[serde(deserialize_with = "present")]
    pub secret: Option<Option<String>>,
    /// Seconds to wait after each failed attempt; `[]` is one attempt.
    #[serde(deserialize_with = "present")]
    #[schema(value_type = Option<Vec<u32>>)]
    pub retry_schedule: Change<Vec<Whole>>,
    #[serde(deserialize_with = "present")]
    #[schema(value_type = Option<u32>, minimum = 1, maximum = 60000)]
    pub timeout_ms: Change<Whole>,
    #[serde(deserialize_with = "present")]
    pub description: Option<Option<String>>,
    #[serde(deserialize_with = "present")]
    pub status: Option<Option<WebhookStatus>>,
    /// Extra request headers. A value sent back masked keeps what it was.
    #[serde(deserialize_with = "present")]
    #[schema(value_type = Option<HashMap<String, String>>)]
    pub headers: Change<Texts>,
    /// From dotted paths in `data` to a value, a list of values, or comparisons such as `{"gte": 100}`.
    #[serde(deserialize_with = "present")]
    #[schema(value_type = Option<HashMap<String, serde_json::Value>>)]
    pub filter: Change<Box<RawValue>>,
    /// Requests in flight, across all dispatchers; 32 unless set.
    #[serde(deserialize_with = "present")]
    #[schema(value_type = Option<u32>, minimum = 1, maximum = 1000)]
    pub max_concurrency: Change<Whole>,
    /// Requests a second, across all dispatchers.
    #[serde(deserialize_with = "present")]
    #[schema(value_type = Option<u32>, minimum = 1, maximum = 100000)]
    pub rate_limit: Change<Whole>,
    /// Whether events with one `orderingKey` arrive in the order accepted.
    #[serde(deserialize_with = "present")]
    pub ordered: Option<Option<bool>>,
    /// What the provider asks of each webhook, by name. A value sent back masked keeps what it was.
    #[serde(deserialize_with = "present")]
    #[schema(value_type = Option<HashMap<String, String>>)]
    pub values: Change<Texts>,
    #[serde(deserialize_with = "present")]
    pub auth: Option<Option<Auth>>,
    /// The operator's unless set, if there is one.
    #[serde(deserialize_with = "present")]
    pub client_certificate: Option<Option<ClientCertificate>>,
    /// In PEM, and trusted for this webhook alone: its receiver's authority, or its self-signed certificate.
    #[serde(deserialize_with = "present")]
    pub ca_certificate: Option<Option<String>>,
    /// The platform's own id for it, unique for the merchant.
    #[serde(deserialize_with = "present")]
    pub external_id: Option<Option<String>>,
    /// The platform's own labels.
    #[serde(deserialize_with = "present")]
    #[schema(value_type = Option<HashMap<String, serde_json::Value>>)]
    pub metadata: Change<Box<RawValue>>,
    /// The shape of its data. The merchant's unless set; null is the data as published.
    #[serde(deserialize_with = "present")]
    pub api_version: Option<Option<String>>,
    /// JavaScript that declares `function handler(webhook)`. Needs `--merchant-scripts`.
    #[serde(deserialize_with = "present")]
    pub transformation: Option<Option<String>>,
    /// Whether that runs, which Svix's API says apart.
    #[serde(skip)]
    pub transforms: Option<bool>,
    /// Whether it also takes the events of its merchant's children.
    #[serde(deserialize_with = "present")]
    pub include_children: Option<Option<bool>>,
    /// For `pull:`: it is deleted once nobody polls it, and never counts as failing.
    #[serde(deserialize_with = "present")]
    pub temporary: Option<Option<bool>>,
}

/// Describes `WebhookInput` as registering needs it.
pub struct NewWebhook;

impl utoipa::PartialSchema for NewWebhook {
    fn schema() -> RefOr<Schema> {
        let example =
            serde_json::json!({"merchantId": "shop-1", "url": "https://example.com/hook", "events": ["payment.*"]});
        // Not `allOf`, from which client generators make a type that nothing fits.
        let mut schema = WebhookInput::schema();
        if let RefOr::T(Schema::Object(object)) = &mut schema {
            object.required = vec!["url".to_owned(), "events".to_owned()];
            object.examples = vec![example];
        }
        schema
    }
}

impl ToSchema for NewWebhook {}

/// Checks a new value and sets it, or resets the field.
fn set<T, U>(field: &mut Option<U>, change: Change<T>, check: impl FnOnce(T) -> Result<U>) -> Result<()> {
    if let Some(value) = change {
        *field = value.map(check).transpose()?;
    }
    Ok(())
}

/// A field with no default must be given at first, and cannot be reset.
fn required<T>(name: &str, change: Change<T>, is_unset: bool) -> Result<Option<T>> {
    match change {
        Some(Some(value)) => Ok(Some(value)),
        None if !is_unset => Ok(None),
        _ => Err(Problem::invalid(name, "is required")),
    }
}

impl WebhookInput {
    /// Gives warnings about what it accepts.
    pub(super) fn apply(self, app: &App, caller: &Caller, settings: &mut Settings) -> Result<Vec<String>> {
        let (before, mut warnings) = (settings.clone(), Vec::new());
        if let Some(asked) = self.mode.or(settings.url.is_empty().then_some(None)) {
            settings.mode = caller.grant_mode(asked, app.config.default_mode)?;
        }
        let touches_provider = self.provider.is_some()
            || self.secret.is_some()
            || self.headers.is_some()
            || self.url.is_some()
            || self.values.is_some()
            || self.auth.is_some();
        let typed_url = required("url", self.url, settings.url.is_empty())?;
        if let Some(url) = &typed_url {
            // What is stored may be sent back, whatever a new URL is held to.
            if url.trim().eq_ignore_ascii_case(PULL) {
                (settings.url, settings.secrets.credentials) = (PULL.to_owned(), None);
            } else if before.url.is_empty() || url.trim() != view::shown_url(&before) {
                headers::set_url(settings, app.rules().url("url", url)?)?;
            }
            warnings.extend(warnings::of_url(url, &before, settings, self.headers.is_some()));
        }
        if let Some(patterns) = required("events", self.events, settings.events.is_empty())? {
            settings.events = check_patterns(&patterns)?;
            warnings.extend(settings.events.iter().filter_map(|pattern| warnings::of_pattern(pattern)));
        }
        if let Some(given) = self.channels {
            settings.channels = channel::check(&given.unwrap_or_default(), channel::MOST_OF_WEBHOOK)?;
        }
        if let Some(given) = self.headers {
            let has_moved = headers::has_moved(&before, settings);
            headers::set_headers(settings, given.unwrap_or_default().0, has_moved)?;
        }
        if let Some(name) = self.provider.flatten() {
            name.trim().clone_into(&mut settings.provider);
        }
        set(&mut settings.secrets.auth, self.auth, |auth| {
            credentials::check_auth(app, auth, before.secrets.auth.as_ref())
        })?;
        set(&mut settings.secrets.client_certificate, self.client_certificate, |given| {
            credentials::check_certificate(given, before.secrets.client_certificate.as_ref())
        })?;
        set(&mut settings.secrets.ca_certificate, self.ca_certificate, |pem| credentials::check_authority(&pem))?;
        let provider = app.providers().get(&settings.provider);
        if let Some(url) = typed_url
            .filter(|_| !settings.is_pulled() && provider.is_some_and(|provider| provider.keeps_url_as_typed()))
        {
            headers::keep_as_typed(settings, url.trim());
        }
        credentials::check_together(settings, provider.is_some_and(|provider| provider.sets_header("authorization")))?;
        // A node that lacks the provider can still pause the webhook.
        if touches_provider {
            let provider = provider_of(app, settings)?;
            match self.secret.or_else(|| before.url.is_empty().then_some(None)) {
                Some(given) => {
                    let new = secret_rules::choose(provider, given.as_deref(), None)?;
                    if settings.secrets.secret.is_empty() {
                        settings.secrets.secret = new;
                    } else {
                        // The same secret, sent back with other changes, leaves its overlap alone.
                        let overlap = (new != settings.secrets.secret).then_some(0);
                        settings.secrets.rotate(new, overlap, provider, app.now());
                    }
                }
                None if settings.secrets.secret.is_empty() => {}
                None => drop(provider.signing_key(&settings.secrets.secret).map_err(|error| {
                    Problem::invalid(
                        "secret",
                        format!("must be given too, as the present one does not fit the provider: {error}"),
                    )
                })?),
            }
            headers::check_overrides(settings, provider, &before)?;
            credentials::set_values(settings, self.values.map(|given| given.unwrap_or_default().0), provider)?;
            credentials::try_out(settings, provider)?;
        }
        if self.status.is_some() {
            settings.secrets.resumes_with_secret = None;
        }
        if let Some(status) = self
            .status
            .map(|status| status.unwrap_or(WebhookStatus::Active))
            .filter(|status| *status != settings.status)
        {
            settings.disabled_reason = (status == WebhookStatus::Disabled).then(|| "Disabled on request.".to_owned());
            settings.status = status;
        }
        if let Some(most) = self.max_concurrency {
            settings.max_concurrency =
                within("maxConcurrency", most.map_or(DEFAULT_MAX_CONCURRENCY, u32::from), 1, 1000)?;
        }
        settings.ordered = self.ordered.map_or(settings.ordered, Option::unwrap_or_default);
        set(&mut settings.retry_schedule, self.retry_schedule, |waits| {
            let waits: Vec<u32> = waits.into_iter().map(u32::from).collect();
            // The provider's own, which is shown, may be sent back however long it is.
            let is_providers = provider.is_some_and(|provider| provider.retry_schedule() == waits);
            if is_providers { Ok(waits) } else { check_schedule(waits, app.rules().limits.max_schedule_waits) }
        })?;
        set(&mut settings.timeout_ms, self.timeout_ms, |millis| within("timeoutMs", millis.0, 1, 60_000))?;
        set(&mut settings.rate_limit, self.rate_limit, |rate| within("rateLimit", rate.0, 1, 100_000))?;
        set(&mut settings.description, self.description, check_description)?;
        set(&mut settings.external_id, self.external_id, |id| check_external_id(&id))?;
        set(&mut settings.metadata, self.metadata, |metadata| check_metadata(metadata.get()))?;
        set(&mut settings.filter, self.filter, |filter| {
            check_filter(filter.get(), before.filter.as_deref(), &mut warnings)
        })?;
        settings.include_children = self.include_children.map_or(settings.include_children, Option::unwrap_or_default);
        settings.temporary = self.temporary.map_or(settings.temporary, Option::unwrap_or_default);
        set(&mut settings.api_version, self.api_version, |name| Ok(name.trim().to_owned()))?;
        settings.transforms =
            self.transforms.or(self.transformation.as_ref().map(Option::is_some)).unwrap_or(settings.transforms);
        set(&mut settings.transformation, self.transformation, Ok)?;
        scripts::require_allowed(app, &before, settings)?;
        check_transport(settings)?;
        warnings.extend(warnings::of_change(&before, settings));
        Ok(warnings)
    }
}

fn check_transport(settings: &Settings) -> Result<()> {
    let secrets = &settings.secrets;
    let of_sending = [
        ("rateLimit", settings.rate_limit.is_some()),
        ("auth", secrets.auth.is_some()),
        ("caCertificate", secrets.ca_certificate.is_some()),
    ];
    match of_sending.into_iter().find(|(_, is_set)| *is_set) {
        Some((field, _)) if settings.is_pulled() => Err(Problem::invalid(field, "has no effect on a pull webhook")),
        _ if settings.temporary && !settings.is_pulled() => {
            Err(Problem::invalid("temporary", "needs the `url` `pull:`"))
        }
        _ => Ok(()),
    }
}

pub fn provider_of<'a>(app: &'a App, settings: &Settings) -> Result<&'a Arc<Provider>> {
    providers::named(app, "provider", &settings.provider)
}

pub(super) fn check_patterns(patterns: &[String]) -> Result<Vec<String>> {
    if !(1..=MOST_PATTERNS).contains(&patterns.len()) {
        return Err(Problem::invalid(
            "events",
            format!("must hold 1 to {MOST_PATTERNS} event types; `*` takes them all"),
        ));
    }
    let checked = patterns.iter().enumerate().map(|(index, pattern)| {
        let field = format!("events[{index}]");
        let pattern = input::event_type(&field, pattern)?;
        if pattern.split('.').any(|segment| segment != "*" && segment.contains('*')) {
            return Err(Problem::invalid(
                &field,
                "may have `*` only as a whole segment, as in `payment.*` or `*.created`",
            ));
        }
        Ok(pattern.to_owned())
    });
    checked.collect()
}

fn check_schedule(waits: Vec<u32>, most: usize) -> Result<Vec<u32>> {
    if waits.len() > most {
        return Err(Problem::invalid("retrySchedule", format!("may hold at most {most} waits (--max-schedule-waits)")));
    }
    match waits.iter().position(|wait| *wait > LONGEST_WAIT_SECONDS) {
        Some(index) => Err(Problem::invalid(
            &format!("retrySchedule[{index}]"),
            format!("may be at most {LONGEST_WAIT_SECONDS} seconds (30 days)"),
        )),
        None => Ok(waits),
    }
}

fn check_description(text: String) -> Result<String> {
    if text.chars().count() > DESCRIPTION_LENGTH || text.contains('\0') {
        return Err(Problem::invalid(
            "description",
            format!("may be at most {DESCRIPTION_LENGTH} characters, none of them NUL"),
        ));
    }
    Ok(text)
}

pub(super) fn check_external_id(id: &str) -> Result<String> {
    Ok(input::line("externalId", id, 256)?.to_owned())
}

pub fn check_metadata(text: &str) -> Result<String> {
    let metadata = json::minify(text, 16).ok().filter(|json| json.starts_with('{') && json.len() <= METADATA_BYTES);
    let is_readable = |json: &String| serde_json::from_str::<serde_json::Value>(json).is_ok();
    let wrong = || {
        Problem::invalid("metadata", format!("must be a JSON object of at most {METADATA_BYTES} bytes and 16 levels"))
    };
    metadata.filter(is_readable).ok_or_else(wrong)
}

fn check_filter(text: &str, stored: Option<&str>, warnings: &mut Vec<String>) -> Result<String> {
    let filter = json::minify(text, 16).ok().filter(|filter| filter.len() <= FILTER_BYTES);
    let filter = filter
        .ok_or_else(|| Problem::invalid("filter", format!("may be at most {FILTER_BYTES} bytes and 16 levels deep")))?;
    match Filter::parse(&filter).and_then(|parsed| parsed.review()) {
        Ok(found) => warnings.extend(found),
        // It may be sent back with other changes.
        Err(error) if stored.is_some_and(|stored| json::same_value(stored, &filter)) => {
            warnings.push(format!("The filter is kept, but {error}."));
        }
        Err(error) => return Err(Problem::invalid("filter", format!("is wrong: {error}"))),
    }
    Ok(filter)
}
