//! Listing and erasing merchants.

use payhook_shared::input;
use payhook_shared::page::{Page, Paging};
use payhook_shared::store::Merchant;

use crate::ops::{Action, App, Caller};
use crate::problem::{Problem, Result};

pub async fn list(app: &App, caller: &Caller, search: Option<&str>, paging: Paging) -> Result<Page<Merchant>> {
    Ok(app.store.merchants(&caller.require(Action::Oversee)?, search, paging).await?)
}

pub async fn erase(app: &App, caller: &Caller, id: &str) -> Result<()> {
    caller.require_both_modes(Action::Administer)?;
    let id = input::merchant_id(id).map_err(|_| Problem::not_found("merchant"))?;
    if caller.store(app).erase_merchant(id).await? { Ok(()) } else { Err(Problem::not_found("merchant")) }
}
