//! Signing in with a key or a portal link, and out again.

use actix_web::web::Data;
use actix_web::{HttpRequest, HttpResponse};
use askama::Template;

use super::cookies;
use super::tab::{self, ROOT, Tab};
use super::visit::Visit;
use crate::dashboard::parts::brand::Stranger;
use crate::dashboard::parts::fields::{self, Fields};
use crate::dashboard::parts::response::{origin, page, redirect};
use crate::dashboard::parts::{assets, format};
use crate::ops::access::{oidc, sessions};
use crate::ops::{Action, App, Caller};
use crate::problem::{Problem, Result};
use crate::request::body::Body;

const SIGN_IN_BYTES: usize = 16 << 10;
const SIGN_IN: &str = "/dashboard/sign-in";
const OIDC_RETURN: &str = "/dashboard/sign-in/oidc/return";

#[derive(Template)]
#[template(path = "sign_in.html")]
struct SignInPage<'a> {
    visit: Stranger,
    next: &'a str,
    /// Whose session `next` would open in, if the browser has one.
    signed_in_for: Option<String>,
    problem: Option<&'a Problem>,
}

/// For a visitor who came from the platform, and has no key to type.
#[derive(Template)]
#[template(path = "ended.html")]
struct EndedPage<'a> {
    visit: Stranger,
    title: &'a str,
    return_url: Option<String>,
}

/// A step on this site, after which the address that holds a token is accepted.
#[derive(Template)]
#[template(path = "onward.html")]
struct OnwardPage {
    visit: Stranger,
    address: String,
}

fn sign_in_page(app: Data<App>, next: &str, problem: &Problem) -> Result<HttpResponse> {
    page(&SignInPage { visit: Stranger { app }, next, signed_in_for: None, problem: Some(problem) }, Some(problem))
}

/// The way back to the platform for a token that has ended. Nobody types a key into another site's frame.
async fn dead_end(app: &Data<App>, request: &HttpRequest, token: &str, title: &str) -> Result<Option<HttpResponse>> {
    let return_url = sessions::return_url(app, token).await?;
    let has_no_key = return_url.is_some() || tab::is_framed(request);
    let ended = EndedPage { visit: Stranger { app: app.clone() }, title, return_url };
    has_no_key.then(|| page(&ended, Some(&Problem::unauthorized(title)))).transpose()
}

/// The answer to a request with no session.
pub async fn ask_to_sign_in(app: &Data<App>, request: &HttpRequest) -> Result<HttpResponse> {
    let token = cookies::token(app, request).unwrap_or_default();
    let next = Some(tab::plain_address(request)).filter(|address| request.method().is_safe() && address != ROOT);
    let to_form = || redirect(&fields::link(SIGN_IN, [("next", next.as_deref().unwrap_or_default())]));
    Ok(dead_end(app, request, &token, "Your session has ended").await?.unwrap_or_else(to_form))
}

/// One of the dashboard's own plain addresses.
fn own_page(asked: &str) -> String {
    let is_own = asked.strip_prefix(ROOT).is_some_and(|rest| rest.starts_with(['/', '?']))
        && asked.bytes().all(|byte| byte.is_ascii_graphic())
        && Tab::split(asked).is_none();
    if is_own { asked } else { ROOT }.to_owned()
}

pub async fn show_sign_in(app: Data<App>, request: HttpRequest) -> Result<HttpResponse> {
    if tab::is_framed(&request) {
        return ask_to_sign_in(&app, &request).await;
    }
    let query = Fields::of_query(&request)?;
    let holder = match cookies::token(&app, &request).filter(|_| query.get("next").is_some()) {
        Some(token) => sessions::holder_of_session(&app, &token).await.ok(),
        None => None,
    };
    let signed_in_for = holder.map(|caller| caller.merchant_id.unwrap_or("all merchants".to_owned()));
    let next = &own_page(query.text("next"));
    page(&SignInPage { visit: Stranger { app }, next, signed_in_for, problem: None }, None)
}

pub async fn sign_in(app: Data<App>, request: HttpRequest, body: Body) -> Result<HttpResponse> {
    let form = Fields::of_form(&app, None, body, SIGN_IN_BYTES).await?;
    let (key_hash, next) = (app.hash(form.text("key")), own_page(form.text("next")));
    match Caller::identify(&app, key_hash).await.and_then(|caller| caller.require(Action::Read).map(|_| caller)) {
        Ok(caller) => Ok(cookies::begin(&app, &request, &sessions::start_session(&app, &caller).await?, &next)),
        Err(problem) => sign_in_page(app, &next, &problem),
    }
}

pub async fn begin_oidc(app: Data<App>, request: HttpRequest) -> Result<HttpResponse> {
    let next = own_page(Fields::of_query(&request)?.text("next"));
    match oidc::begin(&app, &format!("{}{OIDC_RETURN}", origin(&app, &request))).await {
        Ok((address, ticket)) => {
            let mut response = redirect(&address);
            cookies::keep_ticket(&app, &request, &mut response, Some((&ticket, &next)));
            Ok(response)
        }
        Err(problem) => sign_in_page(app, &next, &problem),
    }
}

pub async fn finish_oidc(app: Data<App>, request: HttpRequest) -> Result<HttpResponse> {
    let (query, (ticket, next)) = (Fields::of_query(&request)?, cookies::ticket(&request).unwrap_or_default());
    let given = oidc::Return { state: query.text("state"), code: query.text("code"), error: query.get("error") };
    let mut response =
        match oidc::finish(&app, &format!("{}{OIDC_RETURN}", origin(&app, &request)), &ticket, given).await {
            Ok(token) => cookies::begin(&app, &request, &token, &own_page(&next)),
            Err(problem) => sign_in_page(app.clone(), &own_page(&next), &problem)?,
        };
    cookies::keep_ticket(&app, &request, &mut response, None);
    Ok(response)
}

/// A link works until it expires, not just once, as mail and chat programs open links to look at them.
pub async fn follow_link(app: Data<App>, request: HttpRequest) -> Result<HttpResponse> {
    let query = Fields::of_query(&request)?;
    let caller = match sessions::holder_of_link(&app, query.text("token")).await {
        Err(problem) if problem.status == 401 => {
            let ended = dead_end(&app, &request, query.text("token"), "This link has expired").await?;
            let problem = Problem::unauthorized("this link has expired; go back to where you found it for a new one");
            return ended.map_or_else(|| sign_in_page(app, "", &problem), Ok);
        }
        found => found?,
    };
    let lacks_cookies = tab::is_navigation(&request) && !cookies::are_taken(&request);
    if lacks_cookies && query.get("probed").is_none() {
        let mut again = redirect(&format!("{}&probed=1", tab::plain_address(&request)));
        cookies::probe(&app, &request, &mut again);
        return Ok(again);
    }
    let (token, next) = (sessions::start_session(&app, &caller).await?, own_page(query.text("next")));
    if !lacks_cookies {
        return Ok(cookies::begin(&app, &request, &token, &next));
    }
    let address = Tab::Carrying(token).address(&next);
    if tab::is_framed(&request) {
        Ok(redirect(&address))
    } else {
        page(&OnwardPage { visit: Stranger { app }, address }, None)
    }
}

pub async fn sign_out(visit: Visit, request: HttpRequest) -> Result<HttpResponse> {
    let Visit { app, caller, .. } = visit;
    let token = cookies::token(&app, &request).unwrap_or_default();
    sessions::end(&app, &token).await?;
    let response = match caller.return_url {
        None => redirect(SIGN_IN),
        return_url => {
            page(&EndedPage { visit: Stranger { app: app.clone() }, title: "You are signed out", return_url }, None)?
        }
    };
    Ok(cookies::forget(&app, &request, &token, response))
}
