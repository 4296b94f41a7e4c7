//! Which secret a webhook may have, and what holds while it has lost it.

use payhook_shared::provider::Provider;
use payhook_shared::webhook::{MASK, Settings, WebhookStatus};
use secrecy::ExposeSecret;

use crate::problem::{Problem, Result};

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
