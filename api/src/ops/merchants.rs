//! Merchants: their profiles, their list, and erasing one.

use std::sync::Arc;

use payhook_shared::input;
use payhook_shared::mode::Mode;
use payhook_shared::page::{Page, Paging};
use payhook_shared::store::{LockedField, Merchant, Profile};
use serde::Deserialize;
use serde_json::value::RawValue;
use utoipa::ToSchema;
use uuid::Uuid;

use super::webhooks::{self, providers, scripts};
use super::{Action, App, Caller};
use crate::problem::{Problem, Result};
use crate::request::typed::{Change, present};

pub const MOST_ALERT_EMAILS: usize = 5;

#[derive(Default, Deserialize, ToSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields, default)]
#[schema(examples(json!({"name": "Tea House", "alertEmails": ["dev@shop.example"]})))]
pub struct MerchantInput {
    #[serde(deserialize_with = "present")]
    pub name: Option<Option<String>>,
    /// Who is mailed about its webhooks' outages. A merchant's own key may change only this.
    #[serde(deserialize_with = "present")]
    #[schema(value_type = Option<Vec<String>>, max_items = 5)]
    pub alert_emails: Change<Vec<String>>,
    /// For its new webhooks, in place of `--default-provider`.
    #[serde(deserialize_with = "present")]
    pub default_provider: Option<Option<String>>,
    /// The platform's own labels.
    #[serde(deserialize_with = "present")]
    #[schema(value_type = Option<HashMap<String, serde_json::Value>>)]
    pub metadata: Change<Box<RawValue>>,
    /// For its new webhooks.
    #[serde(deserialize_with = "present")]
    pub api_version: Option<Option<String>>,
    /// What its own keys may not choose for a webhook.
    #[serde(deserialize_with = "present")]
    pub locked_fields: Option<Option<Vec<LockedField>>>,
    /// The merchant whose webhooks may ask for its events from now on.
    #[serde(deserialize_with = "present")]
    pub parent_id: Option<Option<String>>,
    #[serde(skip)]
    pub alias: Change<String>,
}

impl MerchantInput {
    fn apply(self, app: &App, profile: &mut Profile) -> Result<()> {
        if let Some(name) = self.name {
            profile.name = name.as_deref().map(|name| input::line("name", name, 256)).transpose()?.map(str::to_owned);
        }
        self.alias.into_iter().for_each(|alias| profile.alias = alias);
        self.api_version.into_iter().for_each(|name| profile.api_version = name.map(|name| name.trim().to_owned()));
        if let Some(given) = self.locked_fields.map(Option::unwrap_or_default) {
            profile.locked_fields = LockedField::ALL.iter().copied().filter(|field| given.contains(field)).collect();
        }
        if let Some(id) = self.parent_id {
            profile.parent_id =
                id.as_deref().map(|id| input::line("parentId", id, 128)).transpose()?.map(str::to_owned);
        }
        if let Some(addresses) = self.alert_emails {
            profile.alert_emails = check_addresses(&addresses.unwrap_or_default())?;
        }
        if let Some(name) = self.default_provider {
            let provider = name.map(|name| providers::named(app, "defaultProvider", name.trim())).transpose()?;
            profile.default_provider = provider.map(|provider| provider.name().to_owned());
        }
        if let Some(metadata) = self.metadata {
            let metadata = metadata.map(|metadata| webhooks::check_metadata(metadata.get())).transpose()?;
            profile.metadata = metadata.and_then(|metadata| serde_json::from_str(&metadata).ok());
        }
        Ok(())
    }
}

fn check_addresses(given: &[String]) -> Result<Vec<String>> {
    if given.len() > MOST_ALERT_EMAILS {
        return Err(Problem::invalid("alertEmails", format!("may hold at most {MOST_ALERT_EMAILS} addresses")));
    }
    let mut addresses: Vec<String> = Vec::new();
    for (index, address) in given.iter().map(|address| address.trim()).enumerate() {
        // Few mail servers take anything else.
        let is_plain =
            address.len() <= 254 && address.bytes().all(|byte| byte.is_ascii_graphic() && !b"\"[<,".contains(&byte));
        if !is_plain || address.parse::<lettre::Address>().is_err() {
            let reason = "must be one mail address in ASCII, such as dev@example.com, with no name before it";
            return Err(Problem::invalid(&format!("alertEmails[{index}]"), reason));
        } else if !addresses.iter().any(|known| known.eq_ignore_ascii_case(address)) {
            addresses.push(address.to_owned());
        }
    }
    Ok(addresses)
}

fn shown_to(caller: &Caller, mut merchant: Merchant) -> Merchant {
    merchant.profile.parent_id.take_if(|_| caller.merchant_id.is_some());
    merchant
}

pub async fn find(app: &App, caller: &Caller, id: &str) -> Result<Merchant> {
    let id = caller.require_merchant(Action::Read, Some(id))?;
    app.store
        .merchant(&id)
        .await?
        .map(|merchant| shown_to(caller, merchant))
        .ok_or_else(|| Problem::not_found("merchant"))
}

/// Makes the merchant if it is not there. `admit` is told whether it is new, and may refuse.
pub async fn put(
    app: &App,
    caller: &Caller,
    id: &str,
    mut input: MerchantInput,
    admit: impl FnOnce(bool) -> Result<()>,
) -> Result<Merchant> {
    let id = caller.require_merchant(Action::Manage, Some(id))?;
    if caller.mode == Mode::Test {
        return Err(Problem::forbidden("a merchant's profile holds for live data too, so a test key cannot change it"));
    }
    if !caller.may(Action::Administer) {
        // Whether a guess is refused would tell a child its parent. Null is what it is shown.
        if input.parent_id.take().flatten().is_some() {
            return Err(Problem::forbidden("only the role admin may set `parentId`"));
        }
    } else if let Some(Some(name)) = &input.api_version {
        scripts::version_named(app, name).await?;
    }
    let change = |profile: &mut Profile, is_new| {
        let before = profile.clone();
        admit(is_new).and_then(|()| input.apply(app, profile))?;
        let is_allowed = caller.may(Action::Administer)
            || *profile == Profile { alert_emails: profile.alert_emails.clone(), ..before };
        if is_allowed {
            Ok(())
        } else {
            Err(Problem::forbidden("only the role admin may change more than `alertEmails`"))
        }
    };
    caller
        .store(app)
        .put_merchant(&id, change)
        .await?
        .map(|merchant| shown_to(caller, merchant))
        .ok_or_else(|| Problem::conflict("another application has this `uid`"))
}

/// By its alias or its id. Another merchant than the caller's is not found.
pub async fn find_named(app: &App, caller: &Caller, action: Action, name: &str) -> Result<Option<Merchant>> {
    caller.require(action)?;
    let Ok(name) = input::line("name", name, 256) else { return Ok(None) };
    Ok(app.store.merchant_named(name).await?.filter(|merchant| caller.reaches(&merchant.id)))
}

/// As `find_named`, for a publish.
pub async fn id_named(app: &App, caller: &Caller, name: &str) -> Result<Option<Arc<str>>> {
    let Ok(name) = input::line("name", name, 256) else { return Ok(None) };
    Ok(app.store.merchant_id_named(name).await?.filter(|id| caller.reaches(id)))
}

/// Those on one side of a merchant's `uid`, nearest first.
pub async fn beside(
    app: &App,
    caller: &Caller,
    from: Option<Uuid>,
    are_newer: bool,
    limit: usize,
) -> Result<Vec<Merchant>> {
    let (scope, store) = (caller.require(Action::Read)?, caller.store(app));
    Ok(match are_newer {
        true => store.merchants_after(&scope, from.unwrap_or_default(), limit).await?,
        false => store.merchants(&scope, None, Paging { limit, cursor: from.map(Into::into) }).await?.data,
    })
}

pub async fn list(app: &App, caller: &Caller, search: Option<&str>, paging: Paging) -> Result<Page<Merchant>> {
    Ok(app.store.merchants(&caller.require(Action::Oversee)?, search, paging).await?)
}

pub async fn erase(app: &App, caller: &Caller, id: &str) -> Result<()> {
    caller.require_both_modes(Action::Administer)?;
    let id = input::merchant_id(id).map_err(|_| Problem::not_found("merchant"))?;
    if caller.store(app).erase_merchant(id).await? { Ok(()) } else { Err(Problem::not_found("merchant")) }
}
