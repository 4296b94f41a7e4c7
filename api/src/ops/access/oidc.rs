//! Staff signing in through an identity provider: the code flow with PKCE.
//!
//! Nothing is stored before it has succeeded. The state, the nonce and the verifier are keyed hashes of a ticket that
//! only the visitor's browser holds, so any node can finish what another began.

use std::time::Duration;

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use openidconnect::core::{CoreAuthenticationFlow, CoreClient, CoreProviderMetadata};
use openidconnect::{
    AuthorizationCode, ClientId, ClientSecret, CsrfToken, EndpointMaybeSet, EndpointNotSet, EndpointSet, HttpRequest,
    HttpResponse, IssuerUrl, Nonce, OAuth2TokenResponse, PkceCodeChallenge, PkceCodeVerifier, RedirectUrl, Scope,
    TokenResponse,
};
use payhook_shared::audit::Actor;
use payhook_shared::key::Role;
use payhook_shared::time::Time;
use secrecy::ExposeSecret;
use serde_json::Value;

use super::sessions;
use crate::ops::{App, Caller, Oidc};
use crate::problem::{Problem, Result};

const TICKET_LIFETIME: Duration = Duration::from_secs(15 * 60);

/// Of several roles, the first counts.
const ROLES: [Role; 3] = [Role::Admin, Role::Support, Role::Read];

type Client =
    CoreClient<EndpointSet, EndpointNotSet, EndpointNotSet, EndpointNotSet, EndpointMaybeSet, EndpointMaybeSet>;

fn settings(app: &App) -> Result<&Oidc> {
    let oidc = app.config.oidc.as_ref().ok_or_else(|| Problem::not_found("page").saying("--oidc-issuer is not set"))?;
    // Anybody can come here, and each visit is a request to the provider.
    app.rates.check_key(&app.hash("\nsigning in")).map(|()| oidc).map_err(|_| Problem::overloaded())
}

fn refusal(step: &str, error: &dyn std::error::Error) -> Problem {
    let causes = std::iter::successors(Some(error), |cause| cause.source()).map(ToString::to_string);
    let cause = Vec::from_iter(causes).join(": ");
    tracing::warn!(cause, "a sign-in failed: {step}");
    Problem::unauthorized(&format!("{step}: {cause:.300}"))
}

async fn call(http: reqwest::Client, request: HttpRequest) -> Result<HttpResponse, reqwest::Error> {
    let answer = http.execute(request.try_into()?).await?;
    let mut response = HttpResponse::default();
    (*response.status_mut(), *response.headers_mut()) = (answer.status(), answer.headers().clone());
    *response.body_mut() = answer.bytes().await?.into();
    Ok(response)
}

/// Read anew each time, so that the provider's present keys count.
async fn discover(oidc: &Oidc, redirect_url: &str) -> Result<(Client, CoreProviderMetadata)> {
    let failed = |error: &dyn std::error::Error| refusal("the identity provider cannot be used (--oidc-issuer)", error);
    let issuer = IssuerUrl::new(oidc.issuer.clone()).map_err(|error| failed(&error))?;
    let metadata = CoreProviderMetadata::discover_async(issuer, &|request| call(oidc.http.clone(), request)).await;
    let metadata = metadata.map_err(|error| failed(&error))?;
    let secret = oidc.client_secret.as_ref().map(|secret| ClientSecret::new(secret.expose_secret().trim().to_owned()));
    let client = CoreClient::from_provider_metadata(metadata.clone(), ClientId::new(oidc.client_id.clone()), secret);
    Ok((client.set_redirect_uri(RedirectUrl::new(redirect_url.to_owned()).map_err(|error| failed(&error))?), metadata))
}

/// The state, the nonce and the verifier.
fn secrets_of(app: &App, ticket: &str) -> [String; 3] {
    ["state", "nonce", "verifier"].map(|part| URL_SAFE_NO_PAD.encode(app.hash(&format!("\n{part} of {ticket}")).0))
}

/// Gives the address to send the visitor to, and the ticket for its browser to keep.
pub async fn begin(app: &App, redirect_url: &str) -> Result<(String, String)> {
    let (client, metadata) = discover(settings(app)?, redirect_url).await?;
    let ticket = format!("{}.{}", app.now().0, CsrfToken::new_random().secret());
    let [state, nonce, verifier] = secrets_of(app, &ticket);
    let is_offered =
        |name: &&str| metadata.scopes_supported().is_some_and(|all| all.iter().any(|scope| **scope == **name));
    let (address, ..) = client
        .authorize_url(CoreAuthenticationFlow::AuthorizationCode, || CsrfToken::new(state), || Nonce::new(nonce))
        .add_scopes(
            ["profile", "email", "groups"].into_iter().filter(is_offered).map(|name| Scope::new(name.to_owned())),
        )
        .set_pkce_challenge(PkceCodeChallenge::from_code_verifier_sha256(&PkceCodeVerifier::new(verifier)))
        .url();
    Ok((address.into(), ticket))
}

/// What the provider sends the visitor back with.
pub struct Return<'a> {
    pub state: &'a str,
    pub code: &'a str,
    pub error: Option<&'a str>,
}

/// Gives the token of the visitor's session.
pub async fn finish(app: &App, redirect_url: &str, ticket: &str, given: Return<'_>) -> Result<String> {
    let (oidc, [state, nonce, verifier]) = (settings(app)?, secrets_of(app, ticket));
    let begun = ticket.split('.').next().and_then(|millis| millis.parse().ok()).map(Time);
    // Comparing hashes gives nothing away by how long it takes.
    if app.hash(given.state) != app.hash(&state) || begun.is_none_or(|begun| app.now().since(begun) > TICKET_LIFETIME) {
        return Err(Problem::unauthorized("this sign-in was not begun in this browser, or too long ago; begin again"));
    } else if let Some(error) = given.error {
        return Err(Problem::unauthorized(&format!("the identity provider refused: {error:.100}")));
    }
    let (client, metadata) = discover(oidc, redirect_url).await?;
    let no_token = |error: &dyn std::error::Error| refusal("the identity provider gave no token", error);
    let exchange =
        client.exchange_code(AuthorizationCode::new(given.code.to_owned())).map_err(|error| no_token(&error))?;
    let http = |request| call(oidc.http.clone(), request);
    let tokens = exchange.set_pkce_verifier(PkceCodeVerifier::new(verifier)).request_async(&http).await;
    let tokens = tokens.map_err(|error| no_token(&error))?;
    let id_token = tokens.id_token().ok_or_else(|| Problem::unauthorized("the identity provider gave no ID token"))?;
    id_token
        .claims(&client.id_token_verifier(), &Nonce::new(nonce))
        .map_err(|error| refusal("the ID token is wrong", &error))?;

    // Read again as plain JSON, since the claim that holds the groups has no fixed name.
    let payload = id_token.to_string().split('.').nth(1).and_then(|part| URL_SAFE_NO_PAD.decode(part).ok());
    let mut claims: Value = payload.and_then(|json| serde_json::from_slice(&json).ok()).unwrap_or_default();
    if let Some(url) = metadata.userinfo_endpoint().filter(|_| groups_of(oidc, &claims).is_empty()) {
        let more = async {
            oidc.http.get(url.as_str()).bearer_auth(tokens.access_token().secret()).send().await?.bytes().await
        };
        let more = more.await.ok().and_then(|json| serde_json::from_slice::<Value>(&json).ok());
        claims = more.filter(|more| more["sub"] == claims["sub"]).unwrap_or(claims);
    }
    let (groups, person) = (groups_of(oidc, &claims), person(&claims));
    let is_granted =
        |role: &Role| oidc.roles.iter().any(|(group, granted)| granted == role && groups.contains(&group.as_str()));
    let role = ROLES.into_iter().find(is_granted).ok_or_else(|| {
        Problem::forbidden(format!("{person} is in no group that has a role here (--oidc-roles, --oidc-groups-claim)"))
    })?;
    let actor = Actor { user: Some(person), ..Actor::named(Actor::OIDC) };
    let caller = Caller { role, ..Caller::operator(oidc.standing(app), actor) };
    caller.store(app).note_sign_in(role).await?;
    sessions::start_session(app, &caller).await
}

/// The claim's name may be a dotted path, or hold dots itself, as a URL does.
fn groups_of<'a>(oidc: &Oidc, claims: &'a Value) -> Vec<&'a str> {
    let found = claims
        .get(&oidc.groups_claim)
        .unwrap_or_else(|| oidc.groups_claim.split('.').fold(claims, |within, step| &within[step]));
    found.as_array().map_or(std::slice::from_ref(found), Vec::as_slice).iter().filter_map(Value::as_str).collect()
}

/// People can often choose their own names, so what the provider knows them by comes with it.
fn person(claims: &Value) -> String {
    let text = |name: &str| {
        claims[name]
            .as_str()
            .map(|text| text.chars().filter(|letter| !letter.is_control()).take(100).collect::<String>())
    };
    let known_as = text("email").filter(|_| claims["email_verified"] != false).or(text("sub")).unwrap_or_default();
    text("name").or(text("preferred_username")).map_or(known_as.clone(), |name| format!("{name} ({known_as})"))
}
