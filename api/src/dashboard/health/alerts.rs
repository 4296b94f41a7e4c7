//! Where a merchant says who is mailed about outages.

use actix_web::HttpResponse;
use askama::Template;
use payhook_shared::mode::Mode;

use crate::dashboard::access::visit::Visit;
use crate::dashboard::parts::response::{mendable, page};
use crate::dashboard::parts::{assets, format};
use crate::ops::merchants::{self, MOST_ALERT_EMAILS, MerchantInput};
use crate::problem::{Problem, Result, if_found};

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

/// Drops the name before an address, as a mail program copies it: `"Doe, Jo" <jo@shop.example>`. All else is kept, to be
/// checked.
fn addresses(typed: &str) -> Vec<String> {
    let unquoted =
        |line: &str| if line.contains("\" <") { line.split('"').step_by(2).collect() } else { line.to_owned() };
    let lines = Vec::from_iter(typed.lines().map(unquoted));
    let words =
        lines.iter().flat_map(|line| line.split([',', ';'])).flat_map(|entry| entry.split_inclusive('>')).flat_map(
            |entry| {
                let (name, address) = entry.split_once('<').unwrap_or(("", entry));
                name.split_whitespace()
                    .filter(|word| word.contains('@'))
                    .chain(address.trim_end_matches('>').split_whitespace())
            },
        );
    words.map(str::to_owned).collect()
}

pub async fn save(visit: Visit) -> Result<HttpResponse> {
    let typed = visit.form.text("alertEmails");
    let addresses = addresses(typed);
    let input = MerchantInput { alert_emails: Some(Some(addresses.clone())), ..MerchantInput::default() };
    match mendable(merchants::put(&visit.app, &visit.caller, merchant_id(&visit)?, input, |_| Ok(())).await)? {
        Ok(_) => Ok(visit.finish("/alerts", "saved")),
        Err(mut problem) => {
            for (number, address) in (1..).zip(&addresses).take(MOST_ALERT_EMAILS) {
                problem.detail =
                    problem.detail.replacen(&format!("item {number} of “Mail addresses”"), &format!("`{address}`"), 1);
            }
            problem.field = Some("alertEmails".to_owned());
            render(&visit, typed, Some(&problem))
        }
    }
}
