//! From a due delivery to its request, by whichever way that is to go: its data, its scripts and its signature.

use std::sync::Arc;

use payhook_shared::delivery::{Attempt, ErrorKind, Notes};
use payhook_shared::provider::KeyAlgorithm;
use payhook_shared::script::{self, ScriptKind, Shape};
use payhook_shared::store::{DueDelivery, Store, StoreError, Verdict};
use payhook_shared::time::Time;
use payhook_shared::{id, signing_key};

use crate::config::Config;
use crate::request::{Built, build, message};
use crate::target::Target;

pub struct Preparer {
    pub store: Store,
    pub config: Config,
}

pub enum Next {
    Send(Box<Built>),
    /// The attempt has its error, and is over.
    Fail,
    /// A script has held or skipped it.
    Stop(Verdict),
}

/// Why nothing can be made of the delivery for now, through no fault of its merchant's.
pub enum Delay {
    Passing(String),
    /// The operator has to mend it.
    Lasting(String),
}

impl From<StoreError> for Delay {
    fn from(error: StoreError) -> Delay {
        match error {
            StoreError::MissingKey(_) | StoreError::Setup(_) => Delay::Lasting(error.to_string()),
            _ => Delay::Passing(error.to_string()),
        }
    }
}

impl Preparer {
    pub async fn prepare(&self, target: &Arc<Target>, delivery: &mut DueDelivery) -> Result<(Attempt, Next), Delay> {
        if let Some(fault) = &delivery.fault {
            return Err(Delay::Lasting(fault.to_string()));
        }
        let published = match delivery.data.take() {
            Some(data) => Some(data),
            // Rare steps are boxed, because this future is copied several times as it is spawned.
            None => Box::pin(self.store.event_data(delivery.event_uid)).await?,
        };
        // The lane's next read cancels it.
        let published = published.ok_or_else(|| Delay::Passing("its event is gone".to_owned()))?;
        let (settings, mut attempt) = (target.settings(), blank_attempt(target, delivery, self.store.clock().now()));

        let mut data = published.clone();
        if settings.api_version.is_some() || settings.script().is_some() {
            let shape = Box::pin(self.shape(target, delivery, &data, &mut attempt)).await?;
            attempt.attempted_at = self.store.clock().now();
            data = match shape {
                Shape::Data(data) => data,
                Shape::Skipped(kind) => return Ok((attempt, Next::Stop(Verdict::Skipped(kind)))),
                Shape::Failed(kind, error) => {
                    (attempt.error_kind, attempt.error) = (Some(ErrorKind::Script), Some(error));
                    let now = attempt.attempted_at;
                    let held = Verdict::Held(kind, now + script::next_try(now.since(id::time_of(delivery.event_uid))));
                    return Ok((attempt, if delivery.test { Next::Fail } else { Next::Stop(held) }));
                }
            };
        }

        let built = match target.provider.signing_keys().next().is_none() {
            true => build(target, delivery, &data, &[], attempt.attempted_at),
            false => Box::pin(self.build_with_keys(target, delivery, &data, attempt.attempted_at)).await?,
        };
        match built {
            Ok(mut built) => {
                if delivery.test && settings.script().is_none() {
                    // So that a receiver which wants the operator's certificate can be tried.
                    let is_sample = self.store.is_sample(&target.provider, &delivery.event_type, &published);
                    built.request.speaks_for_operator |= Box::pin(is_sample).await?;
                }
                Ok((attempt, Next::Send(built.into())))
            }
            Err(error) => {
                Ok((Attempt { error_kind: Some(ErrorKind::Render), error: Some(error), ..attempt }, Next::Fail))
            }
        }
    }

    /// Notes in the attempt which scripts these were.
    async fn shape(
        &self,
        target: &Target,
        delivery: &DueDelivery,
        data: &str,
        attempt: &mut Attempt,
    ) -> Result<Shape, StoreError> {
        let (settings, mut version) = (target.settings(), None);
        if let Some(refusal) = settings.script().and_then(|_| self.config.script_refusal(settings, &target.provider)) {
            return Ok(Shape::Failed(ScriptKind::Transformation, format!("the transformation {refusal}")));
        }
        if let Some(name) = &settings.api_version {
            version = self.store.recent_api_version(name).await?;
            if version.is_none() {
                return Ok(Shape::Failed(ScriptKind::ApiVersion, format!("the API version `{name}` does not exist")));
            }
        }
        attempt.notes.api_version.clone_from(&settings.api_version);
        attempt.notes.api_version_revision = version.as_ref().map(|version| version.revision);
        attempt.notes.transformed = settings.script().is_some();
        self.store
            .shape(&message(target, delivery, data, attempt.attempted_at), version.as_deref(), settings.script())
            .await
    }

    async fn build_with_keys(
        &self,
        target: &Arc<Target>,
        delivery: &DueDelivery,
        data: &Arc<str>,
        now: Time,
    ) -> Result<Result<Built, String>, Delay> {
        let read = async |fresh| match delivery.livemode {
            true => self.store.signing_keys(fresh).await,
            false => self.store.twinned_signing_keys(fresh).await,
        };
        let mut keys = read(false).await?;
        if signing_key::lack(&target.provider, &keys).is_some() {
            keys = read(true).await?;
        }
        if let Some(lack) = signing_key::lack(&target.provider, &keys) {
            return Err(Delay::Lasting(lack));
        }
        let pairs = Vec::from_iter(keys.iter().filter_map(|key| key.pair.for_mode(delivery.livemode)).cloned());
        if target.provider.signing_keys().all(|(_, algorithm)| algorithm != KeyAlgorithm::Rsa) {
            return Ok(build(target, delivery, data, &pairs, now));
        }
        // RSA takes milliseconds, which on this thread every other webhook would wait for.
        let (target, delivery, data) = (target.clone(), delivery.clone(), data.clone());
        let store = self.store.clone().on_behalf_of(Some(&delivery.merchant_id));
        Ok(store.compute(move || build(&target, &delivery, &data, &pairs, now)).await?)
    }
}

/// The delivery's next attempt, with nothing sent yet.
pub fn blank_attempt(target: &Target, delivery: &DueDelivery, now: Time) -> Attempt {
    let manual = delivery.resumes_at.is_some() || (delivery.step == 0 && (delivery.attempts > 0 || delivery.replayed));
    Attempt {
        number: delivery.attempts + 1,
        attempted_at: now,
        duration_ms: 0,
        url: delivery.callback_url.as_deref().unwrap_or(&target.settings().url).to_owned(),
        response_status: None,
        response_body: None,
        error_kind: None,
        error: None,
        signed_with: None,
        notes: Notes { manual, ..Notes::default() },
        provider: target.provider.name().to_owned(),
        request: None,
    }
}
