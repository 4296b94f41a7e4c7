//! Who is calling, and what they may do.

use std::sync::Arc;

use actix_web::http::StatusCode;
use payhook_shared::audit::Actor;
use payhook_shared::crypto::KeyHash;
use payhook_shared::input;
use payhook_shared::key::{Key, Role, Scope};
use payhook_shared::mode::Mode;
use payhook_shared::redaction::Redaction;
use payhook_shared::store::{Once, Store};
use uuid::Uuid;

use crate::ops::app::{App, LIGHT_BYTES};
use crate::problem::{Problem, Result};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Action {
    Publish,
    /// Read webhooks and logs, but no secret.
    Read,
    /// Retry, replay, resend, cancel and test.
    Resend,
    /// Change webhooks, and read secrets.
    Manage,
    /// Read what concerns all merchants.
    Oversee,
    /// Read the metrics.
    Monitor,
    Administer,
}

#[derive(Clone)]
pub struct Caller {
    pub role: Role,
    pub mode: Mode,
    /// The one merchant that the caller is confined to.
    pub merchant_id: Option<String>,
    pub key_hash: KeyHash,
    /// `None` for the admin key that is not stored.
    pub key_id: Option<Uuid>,
    /// It is confined by a portal link, and its key is the platform's.
    pub by_link: bool,
    /// The link's way back to the platform, and the features whose event types it shows.
    pub return_url: Option<String>,
    pub features: Vec<String>,
    /// Set for a request with an `Idempotency-Key`.
    pub once: Option<Once>,
    /// As the audit log has it.
    pub actor: Actor,
}

pub fn unknown_key() -> Problem {
    Problem::unauthorized("the key is unknown or has been revoked")
}

impl Caller {
    /// Asks the database each time, so that a revocation holds at once on every node.
    pub async fn identify(app: &App, key_hash: KeyHash) -> Result<Caller> {
        if app.admin_hash == Some(key_hash) {
            return Ok(Caller::operator(key_hash, Actor::named("PAYHOOK_ADMIN_KEY")));
        }
        let key = app.store.find_key(key_hash).await?.ok_or_else(unknown_key)?;
        if key.has_expired(app.now()) {
            return Err(Problem::unauthorized("the key has expired"));
        }
        Ok(Caller::of(app, key, key_hash))
    }

    /// An admin with no stored key.
    pub fn operator(key_hash: KeyHash, actor: Actor) -> Caller {
        Caller {
            role: Role::Admin,
            mode: Mode::Both,
            merchant_id: None,
            key_hash,
            key_id: None,
            by_link: false,
            return_url: None,
            features: Vec::new(),
            once: None,
            actor,
        }
    }

    pub(in crate::ops) fn of(app: &App, key: Key, key_hash: KeyHash) -> Caller {
        app.store.note_key_use(key.id);
        Caller {
            role: key.role,
            mode: key.mode,
            merchant_id: key.merchant_id,
            key_hash,
            key_id: Some(key.id),
            actor: Actor { key_id: Some(key.id), name: key.name, ..Actor::default() },
            by_link: false,
            return_url: None,
            features: Vec::new(),
            once: None,
        }
    }

    /// The store as this caller sees it: with nothing of another mode.
    pub(in crate::ops) fn store(&self, app: &App) -> Store {
        app.store.acting(self.mode, self.once).on_behalf_of(self.merchant_id.as_deref()).done_by(self.actor.clone())
    }

    /// Runs work on `bytes` of the caller's input: in turn or on another thread, if it would hold up other requests.
    pub async fn compute<T: Send + 'static>(
        &self,
        app: &App,
        bytes: usize,
        work: impl FnOnce() -> T + Send + 'static,
    ) -> Result<T> {
        // Room for one event. The allocator is slow to reuse what another thread has made, and keeps up to 100 such.
        const IN_PLACE_BYTES: usize = 1100 << 10;
        if bytes <= LIGHT_BYTES {
            return Ok(work());
        } else if bytes <= IN_PLACE_BYTES {
            let _turn = Box::pin(app.heavy_turn(self.merchant_id.as_deref().unwrap_or_default())).await?;
            return Ok(work());
        }
        Box::pin(self.store(app).compute(work)).await.map_err(|_| Problem::overloaded())
    }

    /// Secrets, and the tokens that URLs may hold.
    pub fn sees_secrets(&self) -> bool {
        self.may(Action::Manage)
    }

    /// What it may not see of events.
    pub fn redaction(&self, app: &App) -> Option<Arc<Redaction>> {
        app.config.redaction.clone().filter(|_| !self.sees_secrets())
    }

    /// The mode of a new webhook or key: the one asked for, else the caller's own, else `default`.
    pub(in crate::ops) fn grant_mode(&self, asked: Option<Mode>, default: Mode) -> Result<Mode> {
        match asked {
            Some(mode) if !self.mode.covers(mode) => {
                Err(Problem::forbidden(format!("`mode` must be {}, as the key's is", self.mode)).about("mode"))
            }
            Some(mode) => Ok(mode),
            None => Ok(if self.mode == Mode::Both { default } else { self.mode }),
        }
    }

    /// As `require`, for what cannot be told apart by mode.
    pub(in crate::ops) fn require_both_modes(&self, action: Action) -> Result<Scope> {
        let scope = self.require(action)?;
        let refusal =
            || Problem::forbidden(format!("this needs a key with the mode both; yours has the mode {}", self.mode));
        if self.mode == Mode::Both { Ok(scope) } else { Err(refusal()) }
    }

    /// Counts a request against a merchant's key.
    pub fn throttle(&self, app: &App) -> Result<()> {
        let Some(merchant_id) = &self.merchant_id else { return Ok(()) };
        // One key makes every merchant's links, and they must not share its rate limit.
        let counted = if self.by_link { app.hash(&format!("links of {merchant_id}")) } else { self.key_hash };
        if app.rates.check_key(&counted).is_ok() {
            return Ok(());
        }
        let detail =
            format!("a merchant's key may make {} requests a second (--key-rate-limit)", app.config.key_rate_limit);
        Err(Problem::new(StatusCode::TOO_MANY_REQUESTS, "rate_limited", detail))
    }

    pub fn may(&self, action: Action) -> bool {
        match action {
            Action::Publish => self.role.may_publish(),
            Action::Read => !matches!(self.role, Role::Publish | Role::Metrics),
            Action::Resend => matches!(self.role, Role::Admin | Role::Manage | Role::Support),
            Action::Manage => matches!(self.role, Role::Admin | Role::Manage),
            Action::Oversee => self.may(Action::Read) && self.merchant_id.is_none(),
            Action::Monitor => self.role == Role::Metrics || self.may(Action::Oversee),
            Action::Administer => self.role == Role::Admin,
        }
    }

    /// Refuses unless the role allows the action. Gives the merchants that the caller may touch.
    pub fn require(&self, action: Action) -> Result<Scope> {
        if self.may(action) {
            return Ok(self.merchant_id.clone().map_or(Scope::All, Scope::Merchant));
        }
        let needed = match action {
            Action::Publish => "the role admin or publish",
            Action::Read => "the role admin, manage, support or read",
            Action::Resend => "the role admin, manage or support",
            Action::Manage => "the role admin or manage",
            Action::Oversee => "the role admin, or read or support for all merchants",
            Action::Monitor => "the role metrics or admin, or read or support for all merchants",
            Action::Administer => "the role admin",
        };
        Err(Problem::forbidden(match self.by_link {
            true => format!("this needs {needed}; you are signed in with the role {}", self.role),
            false => format!("this needs a key with {needed}; yours has the role {}", self.role),
        }))
    }

    /// Whether the key is this merchant's, or no merchant's.
    pub fn reaches(&self, merchant_id: &str) -> bool {
        self.merchant_id.as_deref().is_none_or(|own| own == merchant_id)
    }

    /// As `require`, narrowed to the merchant that the request names, if it names one.
    pub fn require_for(&self, action: Action, named: Option<&str>) -> Result<Scope> {
        let own = self.require(action)?;
        match named.map(input::merchant_id).transpose()? {
            None => Ok(own),
            Some(named) if self.reaches(named) => Ok(Scope::Merchant(named.to_owned())),
            Some(_) => Err(Problem::forbidden("`merchantId` names another merchant than the key's")),
        }
    }

    /// The one merchant that a request is about.
    pub fn require_merchant(&self, action: Action, named: Option<&str>) -> Result<String> {
        match self.require_for(action, named)? {
            Scope::Merchant(merchant_id) => Ok(merchant_id),
            Scope::All => Err(Problem::invalid("merchantId", "is required with a key that is not one merchant's")),
        }
    }
}
