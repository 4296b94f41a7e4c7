//! Applications. One that is made with a `uid` has that as its id too, so the merchant has one name in both APIs.

use actix_web::HttpResponse;
use actix_web::http::StatusCode;
use payhook_shared::id;
use payhook_shared::store::Merchant;
use serde::Deserialize;
use serde_json::{Value, json};

use super::conventions::{self, Call, Labels, answer, check_name, no_content, ok};
use super::paging::{self, Walk};
use crate::ops::merchants::{self, MerchantInput};
use crate::ops::{Action, App, Caller};
use crate::problem::{Problem, Result};
use crate::request::body::Body;
use crate::request::idempotency;
use crate::request::typed::{Change, present};

const MADE_ID: &str = "app_";

#[derive(Default, Deserialize)]
#[serde(rename_all = "camelCase", default)]
pub struct ApplicationIn {
    pub name: Option<String>,
    #[serde(deserialize_with = "present")]
    pub uid: Change<String>,
    #[serde(deserialize_with = "present")]
    pub metadata: Change<Labels>,
    pub throttle_rate: Option<u32>,
    pub rate_limit: Option<u32>,
}

impl ApplicationIn {
    fn changes(self) -> Result<MerchantInput> {
        if self.throttle_rate.or(self.rate_limit).is_some() {
            return Err(Problem::invalid("throttleRate", "cannot be set for an application; set it on each endpoint"));
        }
        self.uid.iter().flatten().try_for_each(|uid| check_name("uid", uid).map(drop))?;
        let (name, metadata) = (self.name.map(Some), self.metadata.map(conventions::labels_in));
        Ok(MerchantInput { name, alias: self.uid, metadata, ..MerchantInput::default() })
    }

    /// What is left out is reset.
    fn whole(self) -> Result<MerchantInput> {
        self.name.as_ref().ok_or_else(|| Problem::invalid("name", "is required"))?;
        ApplicationIn { uid: Some(self.uid.flatten()), metadata: Some(self.metadata.flatten()), ..self }.changes()
    }
}

fn shown(Merchant { id, profile, created_at, updated_at, .. }: &Merchant) -> Value {
    json!({
        "id": id, "uid": profile.alias.as_ref().or((!id.starts_with(MADE_ID)).then_some(id)), "name": profile.name.as_ref().unwrap_or(id),
        "metadata": conventions::labels_out(profile.metadata.as_ref()), "throttleRate": null, "createdAt": created_at, "updatedAt": updated_at,
    })
}

pub fn not_found() -> Problem {
    Problem::not_found("application").saying("there is no application with this id or uid")
}

/// The one in the path.
pub async fn find(call: &Call, action: Action) -> Result<Merchant> {
    merchants::find_named(&call.app, &call.caller, action, &call.path("app")).await?.ok_or_else(not_found)
}

/// Gives the application with the input's `uid` if there is one, and whether it was made now.
pub async fn get_or_make(
    app: &App,
    caller: &Caller,
    id: Option<&str>,
    input: ApplicationIn,
) -> Result<(Merchant, bool)> {
    let input = input.whole()?;
    let uid = input.alias.clone().flatten();
    let made = || format!("{MADE_ID}{}", caller.once.map_or_else(|| id::new(app.now()), |once| once.id).simple());
    let id = id.or(uid.as_deref().filter(|uid| uid.len() <= 128)).map_or_else(made, str::to_owned);
    let find = async || merchants::find_named(app, caller, Action::Administer, uid.as_ref().unwrap_or(&id)).await;
    if let Some(found) = find().await? {
        return Ok((found, false));
    }
    let only_new = |is_new: bool| is_new.then_some(()).ok_or_else(taken);
    match merchants::put(app, caller, &id, input, only_new).await {
        Err(problem) if problem.status == 409 => Ok((find().await?.ok_or(problem)?, false)),
        made => Ok((made?, true)),
    }
}

fn taken() -> Problem {
    Problem::conflict("an application has this `uid`, or has it as its id")
}

/// The application in the path, made from `input` if it is not there.
pub async fn make_named(app: &App, caller: &Caller, name: &str, input: Option<ApplicationIn>) -> Result<Merchant> {
    let input = input.ok_or_else(not_found)?;
    if input.uid.iter().flatten().any(|uid| uid != name) {
        return Err(Problem::invalid("application.uid", "must be the one in the path"));
    }
    Ok(get_or_make(app, caller, None, ApplicationIn { uid: Some(Some(name.to_owned())), ..input }).await?.0)
}

pub async fn create(call: Call, body: Body) -> Result<HttpResponse> {
    call.caller.require(Action::Administer)?;
    let work = async |call: &Call, input: ApplicationIn| {
        let (uid, may_exist) = (input.uid.clone().flatten(), call.query().flag("get_if_exists", false)?);
        let (merchant, is_new) = get_or_make(&call.app, &call.caller, None, input).await?;
        let is_renamed = merchant.profile.alias.as_ref().is_some_and(|alias| Some(alias) != uid.as_ref());
        let status = match is_new || uid.is_none() {
            true => StatusCode::CREATED,
            false if may_exist && !is_renamed => StatusCode::OK,
            false => return Err(taken()),
        };
        Ok(idempotency::answer(status, &shown(&merchant), Some(&merchant.id)))
    };
    call.once(body, work).await
}

pub async fn list(call: Call) -> Result<HttpResponse> {
    let query = call.query();
    query.refuse_filters("exclude_apps")?;
    let walk = Walk::of(&query)?;
    let ascends = walk.ascends(&query, true)?;
    let found = merchants::beside(&call.app, &call.caller, walk.start()?, ascends, walk.limit + 1).await?;
    Ok(ok(walk.among(found.iter().map(|merchant| (paging::key(merchant.uid, 0), shown(merchant))).collect(), ascends)))
}

pub async fn get(call: Call) -> Result<HttpResponse> {
    Ok(ok(shown(&find(&call, Action::Read).await?)))
}

async fn change(call: &Call, merchant: &Merchant, input: MerchantInput) -> Result<HttpResponse> {
    let only_present = |is_new: bool| if is_new { Err(not_found()) } else { Ok(()) };
    Ok(ok(shown(&merchants::put(&call.app, &call.caller, &merchant.id, input, only_present).await?)))
}

pub async fn put(call: Call, body: Body) -> Result<HttpResponse> {
    let (Call { app, caller, .. }, name) = (&call, call.path("app"));
    let found = merchants::find_named(app, caller, Action::Administer, &name).await?;
    let input: ApplicationIn = call.json(body).await?;
    if let Some(merchant) = found {
        return change(&call, &merchant, input.whole()?).await;
    }
    let uid = Some(input.uid.clone().flatten().or(Some(name)));
    match get_or_make(app, caller, None, ApplicationIn { uid, ..input }).await? {
        (made, true) => Ok(answer(StatusCode::CREATED, &shown(&made))),
        _ => Err(taken()),
    }
}

pub async fn patch(call: Call, body: Body) -> Result<HttpResponse> {
    let merchant = find(&call, Action::Administer).await?;
    change(&call, &merchant, call.json::<ApplicationIn>(body).await?.changes()?).await
}

pub async fn delete(call: Call) -> Result<HttpResponse> {
    merchants::erase(&call.app, &call.caller, &find(&call, Action::Administer).await?.id).await.map(no_content)
}
