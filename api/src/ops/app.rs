//! What every request shares.

use std::num::NonZeroU32;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::time::Duration;

use governor::{DefaultKeyedRateLimiter, Quota};
use ipnet::IpNet;
use payhook_dispatcher::Pulling;
use payhook_shared::brand::Brand;
use payhook_shared::crypto::KeyHash;
use payhook_shared::input::Rules;
use payhook_shared::key::Role;
use payhook_shared::metrics::Metrics;
use payhook_shared::mode::Mode;
use payhook_shared::provider::Providers;
use payhook_shared::redaction::Redaction;
use payhook_shared::share::{Ledger, Share, Shares};
use payhook_shared::store::Store;
use payhook_shared::time::Time;
use secrecy::{ExposeSecret, SecretString};

use crate::problem::{Problem, Result};

/// An input up to this size needs no `heavy_turn`.
pub const LIGHT_BYTES: usize = 64 << 10;

/// Request bodies in memory at once. Parsing and storing copy each a few times.
const BODY_BYTES: usize = 96 << 20;
/// Each is a connection, of which the server takes 25,000 on a thread.
const WAITING_POLLS: usize = 12_000;

#[derive(Debug, Clone)]
pub struct Config {
    pub rules: Rules,
    /// An admin key that is not stored, and holds for this process alone.
    pub admin_key: Option<SecretString>,
    /// Requests a second for a key that is confined to one merchant.
    pub key_rate_limit: NonZeroU32,
    /// For a client to send its request.
    pub request_timeout: Duration,
    /// For a new webhook that names none, unless its key has one.
    pub default_mode: Mode,
    pub egress_ranges: Vec<IpNet>,
    /// The origin at which browsers reach the dashboard, with no final slash.
    pub public_url: Option<String>,
    pub portal: Portal,
    /// What `read` and `support` may not see of events.
    pub redaction: Option<Arc<Redaction>>,
    pub oidc: Option<Oidc>,
    /// For what the API sends itself: previews, and the deliveries of pull webhooks.
    pub sending: payhook_dispatcher::Config,
    /// Set once the process has been told to stop, while it still serves.
    pub draining: Arc<AtomicBool>,
}

/// How staff sign in through an identity provider.
#[derive(Debug, Clone)]
pub struct Oidc {
    pub issuer: String,
    pub client_id: String,
    pub client_secret: Option<SecretString>,
    /// Each group with its role.
    pub roles: Vec<(String, Role)>,
    pub groups_claim: String,
    pub http: reqwest::Client,
}

impl Oidc {
    /// Stands behind its sessions as a key does behind others, so they end when these settings change. No request is
    /// ever identified by it.
    pub(super) fn standing(&self, app: &App) -> KeyHash {
        app.hash(&format!("\nOIDC {} {} {} {:?}", self.issuer, self.client_id, self.groups_claim, self.roles))
    }
}

/// How the dashboard shows itself to merchants.
#[derive(Debug, Clone, Default)]
pub struct Portal {
    pub brand: Brand,
    pub default_provider: Option<String>,
    /// Empty for all.
    pub offered_providers: Vec<String>,
    pub frame_origins: Vec<String>,
    pub sends_mail: bool,
}

pub struct App {
    /// Only the operations reach it.
    pub(super) store: Store,
    pub config: Config,
    pub(super) admin_hash: Option<KeyHash>,
    pub(super) rates: DefaultKeyedRateLimiter<KeyHash>,
    /// In bytes.
    pub body_room: Shares,
    heavy_turns: Shares,
    pub pulling: Pulling,
    pub(super) polls: Shares,
}

impl App {
    pub fn new(store: Store, config: Config) -> App {
        let limits = &config.rules.limits;
        let largest_body = limits.max_batch_bytes.max(limits.max_event_bytes);
        App {
            admin_hash: config.admin_key.as_ref().map(|key| store.hash_key(key.expose_secret().trim())),
            rates: DefaultKeyedRateLimiter::keyed(Quota::per_second(config.key_rate_limit)),
            // Whatever one merchant holds, another has room for the largest.
            body_room: Shares::new(Ledger::with_multiple(BODY_BYTES.max(7 * largest_body), 4)),
            heavy_turns: Shares::new(Ledger::new(
                std::thread::available_parallelism().map_or(2, |cores| cores.get().max(2)),
            )),
            pulling: Pulling::new(store.clone(), config.sending),
            polls: Shares::new(Ledger::new(WAITING_POLLS)),
            store,
            config,
        }
    }

    /// A turn at reading or parsing a large input. Every other connection of this thread is served first, so they wait
    /// for one such step of the owner's, and not for one on each of its connections. Hold it across no `await`.
    pub async fn heavy_turn(&self, owner: &str) -> Result<Share> {
        let turn = self.heavy_turns.take(&owner.into()).await.ok_or_else(Problem::overloaded)?;
        tokio::task::yield_now().await;
        Ok(turn)
    }

    pub fn rules(&self) -> &Rules {
        &self.config.rules
    }

    pub fn now(&self) -> Time {
        self.store.clock().now()
    }

    pub fn providers(&self) -> &Providers {
        self.store.providers()
    }

    pub fn metrics(&self) -> &Metrics {
        self.store.metrics()
    }

    /// A hash that only this installation can make.
    pub fn hash(&self, text: &str) -> KeyHash {
        self.store.hash_key(text)
    }
}
