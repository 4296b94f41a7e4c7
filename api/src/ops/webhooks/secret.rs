//! Reading and rotating a webhook's signing secret.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::input::{LONGEST_WAIT_SECONDS, provider_of};
use super::secret_rules::choose;
use crate::ops::{Action, App, Caller};
use crate::problem::Result;
use crate::request::params::within;
use crate::request::typed::Whole;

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

pub async fn read(app: &App, caller: &Caller, id: &str) -> Result<Secret> {
    let webhook = super::find(app, caller, Action::Manage, id).await?;
    caller.store(app).note_secrets_seen(std::slice::from_ref(&webhook)).await?;
    Ok(Secret { secret: webhook.settings.secrets.secret })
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
