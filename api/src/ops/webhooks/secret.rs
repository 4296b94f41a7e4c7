//! Reading and rotating a webhook's signing secret.

use std::time::Duration;

use payhook_shared::provider::Provider;
use secrecy::ExposeSecret;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::input::{LONGEST_WAIT_SECONDS, provider_of};
use crate::ops::{Action, App, Caller};
use crate::params::within;
use crate::problem::{Problem, Result};

#[derive(Serialize, ToSchema)]
pub struct Secret {
    pub secret: String,
}

#[derive(Default, Deserialize, ToSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
#[schema(examples(json!({"overlapSeconds": 3600})))]
pub struct Rotation {
    /// Generated unless set.
    pub secret: Option<String>,
    /// How long the old secret goes on signing: beside the new one if the provider has room for both, else in its place.
    #[schema(maximum = 2592000)]
    pub overlap_seconds: Option<u32>,
}

/// Checks an imported secret, or generates one.
pub fn choose(provider: &Provider, imported: Option<&str>) -> Result<String> {
    let Some(secret) = imported.map(str::trim) else {
        return Ok(provider.generate_secret().expose_secret().to_owned());
    };
    provider.signing_key(secret).map_err(|error| Problem::invalid("secret", format!("is wrong: {error}")))?;
    Ok(secret.to_owned())
}

pub async fn read(app: &App, caller: &Caller, id: &str) -> Result<Secret> {
    Ok(Secret { secret: super::find(app, caller, Action::Manage, id).await?.settings.secrets.secret })
}

pub async fn rotate(app: &App, caller: &Caller, id: &str, rotation: Rotation) -> Result<Secret> {
    let webhook = super::change(app, caller, id, |settings| {
        let provider = provider_of(app, settings)?;
        let overlap = within(
            "overlapSeconds",
            rotation.overlap_seconds.unwrap_or(provider.default_overlap_seconds()),
            0,
            LONGEST_WAIT_SECONDS,
        )?;
        let new = choose(provider, rotation.secret.as_deref())?;
        // The same request sent twice must not cut the first one's overlap short.
        if new != settings.secrets.secret {
            let old = std::mem::replace(&mut settings.secrets.secret, new);
            settings.secrets.previous = (overlap > 0).then(|| (old, app.now() + Duration::from_secs(overlap.into())));
        }
        Ok(())
    });
    Ok(Secret { secret: webhook.await?.settings.secrets.secret })
}
