//! Moving webhooks in, many at a time.

use std::collections::{HashMap, HashSet};

use payhook_shared::event::OPERATOR;
use payhook_shared::json;
use payhook_shared::store::Profile;
use payhook_shared::webhook::{Settings, subscribes};
use uuid::Uuid;

use super::input::WebhookInput;
use super::{export, providers, warnings};
use crate::ops::events::event_types;
use crate::ops::{Action, App, Caller};
use crate::problem::Result;

pub enum Imported {
    /// With warnings.
    New(Vec<String>),
    /// The merchant has it.
    Present,
    /// The merchant has it with other values in these fields, and it is left as it is.
    Differs(Vec<&'static str>),
    /// As `Differs`, but they are changed.
    Updated(Vec<&'static str>),
}

#[derive(Clone, Copy)]
pub struct ImportMode {
    pub dry_run: bool,
    pub update: bool,
}

/// One run over a file.
#[derive(Default)]
pub struct Import {
    pub keeps_other_headers: bool,
    merchants: HashMap<String, Merchant>,
    /// The providers that have been found able to sign.
    signers: HashSet<String>,
    reviews: HashMap<Vec<String>, Result<Vec<String>>>,
}

#[derive(Default)]
struct Merchant {
    profile: Profile,
    /// Oldest first.
    webhooks: Vec<Known>,
}

struct Known {
    settings: Settings,
    /// Of a stored one that no row has stood for yet.
    unclaimed: Option<Uuid>,
}

impl Import {
    /// An outcome for each input. The outer error stops the run.
    pub async fn add_all(
        &mut self,
        app: &App,
        caller: &Caller,
        inputs: Vec<Result<WebhookInput>>,
        mode: ImportMode,
    ) -> Result<Vec<Result<Imported>>> {
        self.read_merchants(app, caller, inputs.iter().flatten()).await?;
        let (mut outcomes, mut new, mut places) = (Vec::new(), Vec::new(), Vec::new());
        for input in inputs {
            let outcome = async { self.add(app, caller, input?, mode, &mut new).await }.await;
            places.resize(new.len(), outcomes.len());
            outcomes.push(outcome);
        }
        let (store, most) = (caller.store(app), app.rules().limits.max_webhooks);
        if !mode.dry_run && !store.create_webhooks(&new, most).await? {
            // Something else has changed meanwhile; one by one, the row that it affects is named.
            for ((merchant_id, settings), place) in new.into_iter().zip(places) {
                let admit = |others: &[String]| super::require_room(app, others.len());
                if let Err(problem) = store.create_webhook(&merchant_id, settings, admit).await {
                    outcomes[place] = Err(problem);
                }
            }
        }
        Ok(outcomes)
    }

    async fn read_merchants(
        &mut self,
        app: &App,
        caller: &Caller,
        inputs: impl Iterator<Item = &WebhookInput>,
    ) -> Result<()> {
        let named =
            inputs.filter_map(|input| caller.require_merchant(Action::Manage, input.merchant_id.as_deref()).ok());
        let ids = Vec::from_iter(HashSet::<String>::from_iter(named.filter(|id| !self.merchants.contains_key(id))));
        let (merchants, webhooks) = caller.store(app).merchants_with_webhooks(&ids).await?;
        self.merchants.extend(ids.into_iter().map(|id| (id, Merchant::default())));
        for merchant in merchants {
            self.merchants.entry(merchant.id).or_default().profile = merchant.profile;
        }
        for webhook in webhooks {
            let known = Known { settings: webhook.settings, unclaimed: Some(webhook.id) };
            self.merchants.entry(webhook.merchant_id).or_default().webhooks.push(known);
        }
        Ok(())
    }

    /// A webhook that is still to be made is added to `new`.
    async fn add(
        &mut self,
        app: &App,
        caller: &Caller,
        mut input: WebhookInput,
        mode: ImportMode,
        new: &mut Vec<(String, Settings)>,
    ) -> Result<Imported> {
        input.secret.take_if(|secret| secret.is_none());
        let merchant_id = caller.require_merchant(Action::Manage, input.merchant_id.as_deref())?;
        let (settings, mut warnings) = self.prepare(app, caller, &merchant_id, input.clone()).await?;
        let known = &mut self.merchants.entry(merchant_id.clone()).or_default().webhooks;
        let is_repeat = |other: &Settings| {
            is_same(&settings, other) && (input.secret.is_none() || settings.secrets.secret == other.secrets.secret)
        };
        let may_be_one = |other: &Settings| settings.external_id.is_none() || other.external_id.is_none();
        let likeness = |Known { settings: other, unclaimed }: &Known| match unclaimed {
            _ if settings.external_id.is_some() && settings.external_id == other.external_id => Some(0),
            Some(_) if may_be_one(other) && is_repeat(other) => Some(1),
            None if may_be_one(other) && is_repeat(other) => Some(2),
            Some(_) if may_be_one(other) && overlaps(&settings, other) => Some(3),
            _ => None,
        };
        if let Some((_, found)) =
            known.iter_mut().filter_map(|other| Some((likeness(other)?, other))).min_by_key(|(rank, _)| *rank)
        {
            return match found.unclaimed.take() {
                Some(id) => {
                    if let (true, Some(Some(given))) = (self.keeps_other_headers, &mut input.headers) {
                        for (name, value) in &found.settings.secrets.headers {
                            if !given.0.keys().any(|own| own.eq_ignore_ascii_case(name)) {
                                given.0.insert(name.clone(), value.clone());
                            }
                        }
                    }
                    reconcile(app, caller, (id, &mut found.settings), input, mode).await
                }
                None if is_repeat(&found.settings) => Ok(Imported::Present),
                None => Err(super::external_id_taken()),
            };
        }
        super::require_room(app, known.len())?;
        warnings.extend(known.iter().find_map(|other| warnings::of_imported_twin(&settings, &other.settings)));
        warnings.extend(input.secret.is_none().then(|| "It has no secret, so it gets a new one.".to_owned()));
        known.push(Known { settings: settings.clone(), unclaimed: None });
        new.push((merchant_id, settings));
        Ok(Imported::New(warnings))
    }

    /// As registering does it, but what many rows share is asked of the database once.
    async fn prepare(
        &mut self,
        app: &App,
        caller: &Caller,
        merchant_id: &str,
        mut input: WebhookInput,
    ) -> Result<(Settings, Vec<String>)> {
        let provider = match input.provider.flatten() {
            Some(asked) => providers::choose(app, caller, merchant_id, Some(&asked), None).await?,
            None => providers::default_with(
                app,
                self.merchants.get(merchant_id).and_then(|it| it.profile.default_provider.clone()),
            ),
        };
        let mut settings = Settings::new(&provider);
        input.provider = Some(Some(provider.clone()));
        if !self.signers.contains(&provider) {
            super::require_signing_keys(app, &input).await?;
            self.signers.insert(provider);
        }
        super::check_choices(
            app,
            caller,
            &self.merchants.entry(merchant_id.to_owned()).or_default().profile,
            None,
            &mut input,
        )
        .await?;
        let mut warnings = input.apply(app, caller, &mut settings)?;
        warnings.extend(warnings::of_merchant(merchant_id));
        let review = match self.reviews.get(&settings.events) {
            _ if merchant_id == OPERATOR => {
                event_types::review(app, caller, Some(OPERATOR), &settings.events, &[]).await
            }
            Some(known) => known.clone(),
            None => {
                let review = event_types::review(app, caller, None, &settings.events, &[]).await;
                self.reviews.entry(settings.events.clone()).or_insert(review).clone()
            }
        };
        warnings.extend(review?);
        Ok((settings, warnings))
    }
}

/// Holds a stored webhook to its row. What the row leaves empty stays as it is.
async fn reconcile(
    app: &App,
    caller: &Caller,
    (id, stored): (Uuid, &mut Settings),
    input: WebhookInput,
    mode: ImportMode,
) -> Result<Imported> {
    let mut wanted = stored.clone();
    input.clone().apply(app, caller, &mut wanted)?;
    let [old, new] = [stored.clone(), wanted.clone()].map(|settings| export::fields("", settings));
    let lacks = |fields: &export::Fields, (name, value): &(&str, String)| {
        !fields.iter().any(|(known, other)| known == name && json::same_value(value, other))
    };
    let changed = new.iter().filter(|field| lacks(&old, field)).chain(old.iter().filter(|field| lacks(&new, field)));
    let changed = Vec::from_iter(indexmap::IndexSet::<&str>::from_iter(changed.map(|(name, _)| *name)));
    if changed.is_empty() {
        return Ok(Imported::Present);
    } else if mode.update && !mode.dry_run {
        super::update(app, caller, &id.to_string(), input).await?;
    }
    *stored = wanted;
    Ok(if mode.update { Imported::Updated(changed) } else { Imported::Differs(changed) })
}

fn is_same(one: &Settings, other: &Settings) -> bool {
    overlaps(one, other) && one.events == other.events && one.mode == other.mode
}

/// Whether some event would reach one URL twice, in one form.
fn overlaps(one: &Settings, other: &Settings) -> bool {
    (&one.url, &one.provider, &one.filter, &one.channels)
        == (&other.url, &other.provider, &other.filter, &other.channels)
        && (one.mode.covers(other.mode) || other.mode.covers(one.mode))
        && one.events.iter().any(|a| other.events.iter().any(|b| subscribes(a, b) || subscribes(b, a)))
}
