//! A webhook made ready for sending: its URL parsed, its keys decoded, its headers built.

use payhook_shared::credentials::trusted_certificates;
use std::sync::Arc;
use std::time::Duration;

use http::header::{AUTHORIZATION, HeaderName, HeaderValue};
use payhook_shared::provider::{Provider, SigningKey};
use payhook_shared::store::DueDelivery;
use payhook_shared::time::Time;
use payhook_shared::webhook::{Secrets, Settings, Webhook};
use rustls::RootCertStore;

use crate::http::{Endpoint, Identity, Trust, basic_credentials};
use crate::oauth::Tokens;

pub struct Target {
    pub webhook: Webhook,
    pub merchant_id: Arc<str>,
    pub provider: Arc<Provider>,
    /// An error is why nothing can be sent: a provider file may have changed under its webhooks.
    pub prepared: Result<Prepared, String>,
}

pub struct Prepared {
    pub endpoint: Arc<Endpoint>,
    pub key: SigningKey,
    /// From before rotations, oldest first, each with the end of its overlap.
    old_keys: Vec<(SigningKey, Time)>,
    /// The webhook's own, with its credentials.
    pub headers: Vec<(HeaderName, HeaderValue)>,
    /// What of those an answer may repeat.
    pub credentials: Vec<String>,
    pub identity: Option<Arc<Identity>>,
    pub trust: Option<Arc<Trust>>,
    pub tokens: Option<Tokens>,
}

impl Target {
    pub fn new(webhook: Webhook, provider: Arc<Provider>) -> Target {
        let prepared = Prepared::new(&webhook.settings, &provider)
            .map_err(|error| format!("The webhook cannot be used as it is: {error}"));
        Target { merchant_id: webhook.merchant_id.as_str().into(), webhook, provider, prepared }
    }

    pub fn settings(&self) -> &Settings {
        &self.webhook.settings
    }

    /// Whether an attempt needs no token and follows no redirect.
    pub fn takes_one_request(&self) -> bool {
        self.settings().secrets.auth.is_none() && !self.provider.follows_redirect(true)
    }

    /// A test route's URL comes from a caller who may see the secret.
    pub fn follows_callback_url(&self, delivery: &DueDelivery) -> bool {
        self.provider.allows_callback_url()
            && !self.settings().is_pulled()
            && (delivery.test || self.settings().mode.trusts(delivery.livemode))
    }

    pub fn timeout(&self) -> Duration {
        Duration::from_millis(self.settings().timeout_ms.unwrap_or(self.provider.timeout_ms()).into())
    }
}

impl Prepared {
    fn new(settings: &Settings, provider: &Provider) -> Result<Prepared, Box<dyn std::error::Error>> {
        let Secrets { secret, headers: own, credentials, auth, client_certificate, .. } = &settings.secrets;
        let mut headers = Vec::new();
        for (name, value) in own {
            headers.push((HeaderName::try_from(name)?, HeaderValue::try_from(value)?));
        }
        if let Some((user, password)) = credentials {
            headers.push((AUTHORIZATION, basic_credentials(user, password)?));
        }
        headers.iter_mut().for_each(|(_, value)| value.set_sensitive(true));
        let old_keys =
            settings.secrets.old().filter_map(|(secret, until)| Some((provider.signing_key(secret).ok()?, *until)));
        let endpoint = Endpoint::parse(&settings.url)?.into();
        let identity = client_certificate.as_ref().map(Identity::new).transpose()?.map(Arc::new);
        let listed = settings.secrets.ca_certificate.as_deref().map(trusted_certificates).transpose()?;
        let trust = listed.map(|listed| Trust::new(RootCertStore::empty(), listed)).transpose()?.map(Arc::new);
        let tokens = auth.as_ref().map(Tokens::new).transpose()?;
        Ok(Prepared {
            endpoint,
            key: provider.signing_key(secret)?,
            old_keys: old_keys.collect(),
            headers,
            credentials: settings.secrets.sent_credentials(),
            identity,
            trust,
            tokens,
        })
    }

    /// The old keys whose overlap lasts.
    pub fn old_keys(&self, now: Time) -> Vec<&SigningKey> {
        self.old_keys.iter().filter(|(_, until)| now < *until).map(|(key, _)| key).collect()
    }
}
