//! Reading and rotating a webhook's signing secret.

use payhook_shared::provider::Provider;
use payhook_shared::webhook::{MASK, Settings, WebhookStatus};
use secrecy::ExposeSecret;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::input::{LONGEST_WAIT_SECONDS, provider_of};
use crate::ops::{Action, App, Caller};
use crate::params::within;
use crate::problem::{Problem, Result};
use crate::typed::Whole;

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
    /// An overlap that is running goes on to its own end, unless this is 0.
    #[schema(value_type = Option<u32>, maximum = 2592000)]
    pub overlap_seconds: Option<Whole>,
}

/// Checks an imported secret, or generates one: from `seed`, if a repeat of the request must give the same.
pub fn choose(provider: &Provider, imported: Option<&str>, seed: Option<[u8; 32]>) -> Result<String> {
    let Some(secret) = imported.map(str::trim) else {
        let generated = seed.map_or_else(|| provider.generate_secret(), |seed| provider.secret_from(seed));
        return Ok(generated.expose_secret().to_owned());
    };
    if secret.contains(MASK) || secret.contains("••••") {
        return Err(Problem::invalid("secret", "is masked; give it in full, or leave it out"));
    }
    provider.signing_key(secret).map_err(|error| Problem::invalid("secret", format!("is wrong: {error}")))?;
    Ok(secret.to_owned())
}

pub async fn read(app: &App, caller: &Caller, id: &str) -> Result<Secret> {
    let webhook = super::find(app, caller, Action::Manage, id).await?;
    caller.store(app).note_secrets_seen(std::slice::from_ref(&webhook)).await?;
    Ok(Secret { secret: webhook.settings.secrets.secret })
}

pub fn lost() -> Problem {
    Problem::conflict("the webhook's secret went with the master key; give it a `secret`, or rotate it, first")
}

/// After a reset of the master key, a webhook cannot be active until it has a secret, and then goes on as it was.
pub(super) fn settle_loss(settings: &mut Settings) -> Result<()> {
    if settings.secrets.secret.is_empty() {
        return if settings.status == WebhookStatus::Active { Err(lost()) } else { Ok(()) };
    }
    if settings.secrets.resumes_with_secret.take() == Some(true) && settings.status == WebhookStatus::Paused {
        settings.status = WebhookStatus::Active;
    }
    Ok(())
}

pub async fn rotate(app: &App, caller: &Caller, id: &str, rotation: Rotation) -> Result<Secret> {
    let webhook = super::change(app, caller, id, |settings| {
        let provider = provider_of(app, settings)?;
        let overlap =
            rotation.overlap_seconds.map(|seconds| within("overlapSeconds", seconds.0, 0, LONGEST_WAIT_SECONDS));
        let new = choose(provider, rotation.secret.as_deref(), caller.once.map(|once| once.seed))?;
        settings.secrets.rotate(new, overlap.transpose()?, provider, app.now());
        Ok(())
    });
    Ok(Secret { secret: webhook.await?.settings.secrets.secret })
}
