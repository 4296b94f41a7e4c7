//! Which scripts a webhook may have.

use payhook_shared::script::{ApiVersion, ScriptKind};
use payhook_shared::store::{LockedField, Profile};
use payhook_shared::webhook::Settings;

use crate::ops::{App, Caller};
use crate::problem::{Problem, Result};

pub async fn version_named(app: &App, name: &str) -> Result<ApiVersion> {
    let found = app.store.api_version(name.trim().replace('\0', " ").as_str(), None).await?;
    found.ok_or_else(|| Problem::invalid("apiVersion", "names no API version; GET /api/v1/api-versions lists them"))
}

/// Refuses a script that is too long, does not load, or lacks its function.
pub async fn require_loading(app: &App, caller: &Caller, kind: ScriptKind, source: &str) -> Result<()> {
    // Dispatchers keep each webhook's in memory.
    let (field, most) =
        if kind == ScriptKind::ApiVersion { ("script", 64 << 10) } else { ("transformation", 16 << 10) };
    if source.len() > most || source.contains('\0') {
        return Err(Problem::invalid(field, format!("may be at most {most} bytes, none of them NUL")));
    } else if kind == ScriptKind::Transformation && !app.config.sending.merchant_scripts {
        return Err(Problem::invalid(field, "needs the operator to turn on --merchant-scripts"));
    }
    caller.store(app).script_fault(kind, source).await?.map_or(Ok(()), |fault| Err(Problem::invalid(field, fault)))
}

/// One that it has may stay while other things change, so that it can still be paused.
pub fn require_allowed(app: &App, before: &Settings, after: &Settings) -> Result<()> {
    let refusal = |settings: &Settings| {
        app.config
            .sending
            .script_refusal(settings, app.providers().get(&settings.provider).filter(|_| settings.script().is_some())?)
    };
    match refusal(after) {
        Some(reason) if before.script() != after.script() || refusal(before).is_none() => {
            Err(Problem::invalid("transformation", reason))
        }
        _ => Ok(()),
    }
}

/// Whether the caller is the merchant, and may not choose this.
pub fn is_locked(caller: &Caller, profile: &Profile, field: LockedField) -> bool {
    caller.merchant_id.is_some() && profile.locked_fields.contains(&field)
}
