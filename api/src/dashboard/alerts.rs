//! Where a merchant says who is mailed about outages.

use actix_web::HttpResponse;
use askama::Template;
use payhook_shared::mode::Mode;

use super::visit::Visit;
use super::{assets, format, if_found, mendable, page};
use crate::ops::merchants::{self, MOST_ALERT_EMAILS, MerchantInput};
use crate::problem::{Problem, Result};

#[derive(Template)]
#[template(path = "alerts.html")]
struct AlertsPage<'a> {
    visit: &'a Visit,
    addresses: &'a str,
    may_change: bool,
    problem: Option<&'a Problem>,
}

fn merchant_id(visit: &Visit) -> Result<&str> {
    visit
        .merchant_id()
        .filter(|_| visit.offers_mail())
        .ok_or_else(|| Problem::not_found("page").saying("there is no such page"))
}

fn render(visit: &Visit, addresses: &str, problem: Option<&Problem>) -> Result<HttpResponse> {
    page(
        &AlertsPage { visit, addresses, may_change: visit.may_manage() && visit.caller.mode != Mode::Test, problem },
        problem,
    )
}

pub async fn show(visit: Visit) -> Result<HttpResponse> {
    let merchant = if_found(merchants::find(&visit.app, &visit.caller, merchant_id(&visit)?).await)?;
    render(&visit, &merchant.map(|merchant| merchant.profile.alert_emails.join("\n")).unwrap_or_default(), None)
}

pub async fn save(visit: Visit) -> Result<HttpResponse> {
    let typed = visit.form.text("alertEmails");
    let addresses = typed.split(['\n', ',', ';']).flat_map(str::split_whitespace);
    // As a mail program copies them: `Name <address>`.
    let addresses = addresses
        .filter(|word| word.contains('@') || !typed.contains('<'))
        .map(|word| word.trim_matches(['<', '>']).to_owned());
    let addresses: Vec<String> = addresses.collect();
    let input = MerchantInput { alert_emails: Some(Some(addresses.clone())), ..MerchantInput::default() };
    match mendable(merchants::put(&visit.app, &visit.caller, merchant_id(&visit)?, input, |_| Ok(())).await)? {
        Ok(_) => Ok(visit.finish("/alerts", "saved")),
        Err(mut problem) => {
            for (index, address) in addresses.iter().enumerate().take(MOST_ALERT_EMAILS) {
                problem.detail = problem.detail.replacen(&format!("alertEmails[{index}]"), address, 1);
            }
            problem.detail = problem.detail.replacen("`alertEmails`", "the list", 1);
            render(&visit, typed, Some(&problem))
        }
    }
}
