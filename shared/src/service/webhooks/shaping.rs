//! Keeping API versions, and running a webhook's scripts on an event.

use std::sync::Arc;
use std::time::Duration;

use serde_json::json;
use tokio::time::Instant;

use super::scripts::wire::{Ending, Run};
use crate::domain::access::audit::Deed;
use crate::domain::webhooks::script::{ApiVersion, ScriptKind, Shape};
use crate::provider::Message;
use crate::service::handle::Store;
use crate::store::sql::{Result, StoreError};
use crate::store::state;
use crate::store::webhooks::api_versions;

/// A change holds for sending within a second.
const CACHED: Duration = Duration::from_millis(500);
const MOST_VERSIONS: usize = 200;

impl Store {
    pub async fn api_versions(&self) -> Result<Vec<ApiVersion>> {
        api_versions::all((&self.db).into()).await
    }

    /// With no `revision`, the present one.
    pub async fn api_version(&self, name: &str, revision: Option<u32>) -> Result<Option<ApiVersion>> {
        api_versions::find((&self.db).into(), name, revision).await
    }

    /// The present one, as it was within the last second.
    pub async fn recent_api_version(&self, name: &str) -> Result<Option<Arc<ApiVersion>>> {
        let mut cache = self.api_versions.lock().await;
        if let Some((_, version)) = cache.get(name).filter(|(read_at, _)| read_at.elapsed() < CACHED) {
            return Ok(Some(version.clone()));
        }
        let (read_at, found) = (Instant::now(), self.api_version(name, None).await?.map(Arc::new));
        cache.retain(|_, (read_at, _)| read_at.elapsed() < CACHED);
        cache.extend(found.clone().map(|version| (name.to_owned(), (read_at, version))));
        Ok(found)
    }

    /// Makes its next revision, unless nothing changes.
    pub async fn save_api_version(&self, name: &str, description: &str, script: &str) -> Result<ApiVersion> {
        let mut tx = self.write().await?;
        state::next_config_version(&mut tx).await?;
        let earlier = api_versions::find((&mut tx).into(), name, None).await?;
        if let Some(same) = earlier.as_ref().filter(|it| it.description == description && it.script == script) {
            return Ok(same.clone());
        } else if earlier.is_none() && api_versions::all((&mut tx).into()).await?.len() >= MOST_VERSIONS {
            return Err(StoreError::Field(
                "name",
                format!("would be one more than the {MOST_VERSIONS} versions allowed"),
            ));
        }
        let (revision, saved_at) = (api_versions::next_revision(&mut tx, name).await?, self.clock.now());
        let version = ApiVersion {
            name: name.into(),
            revision,
            description: description.into(),
            script: script.into(),
            saved_at,
        };
        api_versions::insert(&mut tx, &version, false).await?;
        let [old, new] = [earlier.map(|it| it.revision), Some(revision)].map(|revision| json!({"revision": revision}));
        self.audit(&mut tx, Deed::new("api_version.saved", None, Some(name)).changing(&old, &new)).await?;
        tx.commit().await?;
        self.api_versions.lock().await.remove(name);
        Ok(version)
    }

    /// False if there is none. The inner error is a merchant that still uses it.
    pub async fn delete_api_version(&self, name: &str) -> Result<Result<bool, String>> {
        let mut tx = self.write().await?;
        state::next_config_version(&mut tx).await?;
        let Some(last) = api_versions::find((&mut tx).into(), name, None).await? else { return Ok(Ok(false)) };
        if let Some(merchant_id) = api_versions::any_user(&mut tx, name).await? {
            return Ok(Err(merchant_id));
        }
        api_versions::insert(
            &mut tx,
            &ApiVersion { revision: last.revision + 1, saved_at: self.clock.now(), ..last },
            true,
        )
        .await?;
        self.audit(&mut tx, Deed::new("api_version.deleted", None, Some(name))).await?;
        tx.commit().await.map(|()| Ok(true))
    }

    /// Runs the version, and then the transformation, on the message's data.
    pub async fn shape(
        &self,
        message: &Message<'_>,
        version: Option<&ApiVersion>,
        transformation: Option<&str>,
    ) -> Result<Shape> {
        let mut data: Arc<str> = message.data.into();
        // The empty test of some protocols has no shape to change.
        if message.test && message.data == "{}" {
            return Ok(Shape::Data(data));
        }
        let facts = json!({
            "id": message.event_id, "type": message.event_type, "merchantId": message.merchant_id,
            "livemode": message.livemode, "onBehalfOf": message.on_behalf_of,
        });
        let scripts = [
            version.map(|it| (ScriptKind::ApiVersion, &*it.script)),
            transformation.map(|it| (ScriptKind::Transformation, it)),
        ];
        for (kind, source) in scripts.into_iter().flatten() {
            let run = Run {
                kind,
                merchant_id: message.merchant_id.into(),
                source: source.into(),
                facts: facts.to_string(),
                data,
            };
            data = match self.scripts.run(run).await? {
                Ending::Data(data) => data.into(),
                Ending::Skipped => return Ok(Shape::Skipped(kind)),
                Ending::Failed(how) | Ending::OverLimit(how) => {
                    let name = version
                        .filter(|_| kind == ScriptKind::ApiVersion)
                        .map(|it| format!("the API version `{}`", it.name));
                    return Ok(Shape::Failed(
                        kind,
                        format!("{} fails{how}", name.as_deref().unwrap_or("the transformation")),
                    ));
                }
            };
        }
        Ok(Shape::Data(data))
    }

    /// Why the script does not load or lacks its function, if so. The function is not called.
    pub async fn script_fault(&self, kind: ScriptKind, source: &str) -> Result<Option<String>> {
        let merchant_id = self.owner.clone().unwrap_or_default();
        Ok(
            match self
                .scripts
                .run(Run { kind, merchant_id, source: source.into(), facts: String::new(), data: "{}".into() })
                .await?
            {
                Ending::Failed(how) | Ending::OverLimit(how) => Some(format!("fails{how}")),
                _ => None,
            },
        )
    }
}
