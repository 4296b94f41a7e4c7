//! A merchant's endpoint and how to deliver to it.

use uuid::Uuid;

pub use super::secrets::Secrets;
use crate::base::id;
use crate::base::named::named_enum;
use crate::base::time::Time;
pub use crate::domain::access::mask::MASK;
use crate::domain::access::mode::Mode;
use crate::provider::Provider;

pub const DEFAULT_MAX_CONCURRENCY: u32 = 32;
/// The URL of a webhook whose deliveries are fetched.
pub const PULL: &str = "pull:";

named_enum! {
    WebhookStatus {
        Active = "active",
        /// Holds its deliveries.
        Paused = "paused",
        /// Holds the deliveries it has and gets no new ones.
        Disabled = "disabled",
    }
}

#[derive(Debug, Clone)]
pub struct Webhook {
    pub id: Uuid,
    /// The store's short name for it.
    pub number: i64,
    /// Grows with each change that its dispatcher must notice.
    pub version: i64,
    pub merchant_id: String,
    pub deleted: bool,
    /// It uses something that this release does not know, and so is neither sent to nor changed here.
    pub needs_newer_release: bool,
    /// When its present run of failures began, once that run counts as failing.
    pub failing_since: Option<Time>,
    /// The end of the receiver's last `Retry-After`.
    pub quiet_until: Option<Time>,
    /// When its settings were last changed, if they have been.
    pub updated_at: Option<Time>,
    pub settings: Settings,
}

/// What a merchant can change.
#[derive(Debug, Clone)]
pub struct Settings {
    /// Without its credentials, which are among the secrets.
    pub url: String,
    pub events: Vec<String>,
    /// With none, it takes events whatever theirs.
    pub channels: Vec<String>,
    pub mode: Mode,
    pub provider: String,
    pub status: WebhookStatus,
    pub disabled_reason: Option<String>,
    /// Carries test events for a merchant who has no webhook, and is in no list.
    pub hidden: bool,
    pub filter: Option<String>,
    pub ordered: bool,
    pub retry_schedule: Option<Vec<u32>>,
    pub timeout_ms: Option<u32>,
    pub max_concurrency: u32,
    pub rate_limit: Option<u32>,
    pub description: Option<String>,
    /// The platform's own id for it.
    pub external_id: Option<String>,
    /// A JSON object.
    pub metadata: Option<String>,
    pub api_version: Option<String>,
    /// Runs only while `transforms` is set, as Svix's API can switch it off and keep it.
    pub transformation: Option<String>,
    pub transforms: bool,
    pub include_children: bool,
    /// A pull webhook that is deleted once nobody polls it.
    pub temporary: bool,
    pub secrets: Secrets,
}

impl Webhook {
    pub(crate) fn new(id: Uuid, number: i64, merchant_id: &str, settings: Settings) -> Webhook {
        Webhook {
            id,
            number,
            version: number,
            merchant_id: merchant_id.to_owned(),
            deleted: false,
            needs_newer_release: false,
            failing_since: None,
            quiet_until: None,
            updated_at: None,
            settings,
        }
    }

    pub fn created_at(&self) -> Time {
        id::time_of(self.id)
    }
}

impl Settings {
    /// The defaults, with no URL, event types or secret yet.
    pub fn new(provider: &str) -> Settings {
        Settings {
            url: String::new(),
            events: Vec::new(),
            channels: Vec::new(),
            mode: Mode::Both,
            provider: provider.to_owned(),
            status: WebhookStatus::Active,
            disabled_reason: None,
            hidden: false,
            filter: None,
            ordered: false,
            retry_schedule: None,
            timeout_ms: None,
            max_concurrency: DEFAULT_MAX_CONCURRENCY,
            rate_limit: None,
            description: None,
            external_id: None,
            metadata: None,
            api_version: None,
            transformation: None,
            transforms: false,
            include_children: false,
            temporary: false,
            secrets: Secrets::default(),
        }
    }

    pub fn is_pulled(&self) -> bool {
        self.url == PULL
    }

    /// Its transformation, if that is switched on.
    pub fn script(&self) -> Option<&str> {
        self.transformation.as_deref().filter(|_| self.transforms)
    }

    pub fn schedule<'a>(&'a self, provider: &'a Provider) -> &'a [u32] {
        self.retry_schedule.as_deref().unwrap_or(provider.retry_schedule())
    }
}

/// Whether a pattern takes in an event type. A `*` at its end stands for all the rest, and another for one segment.
pub fn subscribes(pattern: &str, event_type: &str) -> bool {
    let Some((start, mut pattern)) = pattern.split_once('*') else { return pattern == event_type };
    let Some(mut rest) = event_type.strip_prefix(start) else { return false };
    while !pattern.is_empty() {
        rest = &rest[rest.find('.').unwrap_or(rest.len())..];
        let Some((fixed, after)) = pattern.split_once('*') else { return pattern == rest };
        let Some(further) = rest.strip_prefix(fixed) else { return false };
        (pattern, rest) = (after, further);
    }
    true
}
