//! What a webhook gives its provider and its receiver beside the secret: values, OAuth2 and a client certificate.

use indexmap::IndexMap;
use payhook_shared::credentials::{self, Auth, ClientCertificate};
use payhook_shared::input;
use payhook_shared::provider::{Provider, Recipient};
use payhook_shared::webhook::{MASK, Settings};
use url::Url;

use crate::ops::App;
use crate::problem::{Problem, Result};

const TEXT_LENGTH: usize = 1024;
const MOST_PARAMS: usize = 16;
const PEM_BYTES: usize = 32 << 10;

/// The text as given, or `stored` in place of a mask.
fn unmasked(field: &str, given: &str, stored: Option<&String>) -> Result<String> {
    match stored {
        Some(stored) if given.trim() == MASK => Ok(stored.clone()),
        _ if given.contains(MASK) => {
            Err(Problem::invalid(field, "is masked; give it in full, as it is kept only for the same host"))
        }
        _ => Ok(given.trim().to_owned()),
    }
}

/// With none `given`, keeps those that the provider takes.
pub fn set_values(settings: &mut Settings, given: Option<IndexMap<String, String>>, provider: &Provider) -> Result<()> {
    let (stored, names) = (&mut settings.secrets.values, Vec::from_iter(provider.values().map(|(name, _)| name)));
    stored.retain(|(name, _)| names.contains(&name.as_str()));
    if let Some(given) = given {
        let checked = given.into_iter().map(|(name, value)| {
            let (name, field) = (name.trim(), format!("values.{:.64}", name.trim().escape_debug().to_string()));
            if !names.contains(&name) {
                let taken = if names.is_empty() { "none".to_owned() } else { names.join(", ") };
                return Err(Problem::invalid(
                    &field,
                    format!("is not a value of `{}`, which takes {taken}", provider.name()),
                ));
            }
            let kept = stored.iter().find(|(known, _)| known == name).map(|(_, value)| value);
            Ok((name.to_owned(), unmasked(&field, input::line(&field, &value, TEXT_LENGTH)?, kept)?))
        });
        *stored = checked.collect::<Result<_>>()?;
    }
    match provider.values().find(|(name, rule)| rule.default.is_none() && stored.iter().all(|(known, _)| known != name))
    {
        Some((name, rule)) => {
            Err(Problem::invalid(&format!("values.{name}"), format!("is required: {}", rule.description)))
        }
        None => Ok(()),
    }
}

/// Makes a test event's request, so that a value which cannot work is refused now.
pub fn try_out(settings: &Settings, provider: &Provider) -> Result<()> {
    let Some(secret) = provider.values().next().and_then(|_| provider.signing_key(&settings.secrets.secret).ok())
    else {
        return Ok(());
    };
    let tried = provider.try_out(Recipient { url: &settings.url, values: &settings.secrets.values }, &secret);
    tried.map_err(|error| Problem::invalid("values", format!("cannot work: {error}")))
}

pub fn check_auth(app: &App, given: Auth, stored: Option<&Auth>) -> Result<Auth> {
    let url = app.rules().url("auth.tokenUrl", &given.token_url)?;
    if !url.username().is_empty() || url.password().is_some() {
        return Err(Problem::invalid(
            "auth.tokenUrl",
            "may not hold credentials; give them as `clientId` and `clientSecret`",
        ));
    }
    let stored = stored.filter(|stored| Url::parse(&stored.token_url).is_ok_and(|old| old.origin() == url.origin()));
    let secret = input::line("auth.clientSecret", &given.client_secret, TEXT_LENGTH)?;
    let scope = given.scope.as_deref().filter(|scope| !scope.trim().is_empty());
    Ok(Auth {
        kind: given.kind,
        token_url: url.into(),
        client_id: input::line("auth.clientId", &given.client_id, TEXT_LENGTH)?.to_owned(),
        client_secret: unmasked("auth.clientSecret", secret, stored.map(|stored| &stored.client_secret))?,
        scope: scope.map(|scope| input::line("auth.scope", scope, TEXT_LENGTH)).transpose()?.map(str::to_owned),
        params: given.params.filter(|params| !params.is_empty()).map(check_params).transpose()?,
    })
}

fn check_params(given: IndexMap<String, String>) -> Result<IndexMap<String, String>> {
    if given.len() > MOST_PARAMS {
        return Err(Problem::invalid("auth.params", format!("may hold at most {MOST_PARAMS} fields")));
    }
    let checked = given.iter().map(|(name, value)| {
        let name = input::line("auth.params", name, 64)?;
        let field = format!("auth.params.{name}");
        if ["grant_type", "client_id", "client_secret", "scope"].contains(&name) {
            return Err(Problem::invalid(&field, "is sent already, from the other fields of `auth`"));
        }
        Ok((name.to_owned(), input::line(&field, value, TEXT_LENGTH)?.to_owned()))
    });
    checked.collect()
}

/// Gives its certificates and nothing else.
pub fn check_authority(pem: &str) -> Result<String> {
    if pem.len() > PEM_BYTES {
        return Err(Problem::invalid("caCertificate", format!("may be at most {PEM_BYTES} bytes")));
    }
    credentials::trusted_certificates(pem).map_err(|cause| Problem::invalid("caCertificate", cause))?;
    Ok(ClientCertificate { certificate: pem.to_owned(), private_key: String::new() }.public_part())
}

pub fn check_certificate(given: ClientCertificate, stored: Option<&ClientCertificate>) -> Result<ClientCertificate> {
    if given.certificate.len() + given.private_key.len() > PEM_BYTES {
        return Err(Problem::invalid("clientCertificate", format!("may be at most {PEM_BYTES} bytes")));
    }
    let private_key =
        unmasked("clientCertificate.privateKey", &given.private_key, stored.map(|stored| &stored.private_key))?;
    let checked = ClientCertificate { certificate: given.public_part(), private_key };
    Ok(checked.load().map(|_| checked)?)
}

/// `sets_authorization` tells whether the provider does.
pub fn check_together(settings: &Settings, sets_authorization: bool) -> Result<()> {
    let secrets = &settings.secrets;
    let has_header = secrets.headers.iter().any(|(name, _)| name.eq_ignore_ascii_case("authorization"));
    if secrets.auth.is_some() && (sets_authorization || has_header || secrets.credentials.is_some()) {
        let reason = "needs the Authorization header, which the provider, `headers` or the credentials in `url` take";
        return Err(Problem::invalid("auth", reason));
    } else if secrets.client_certificate.is_some() && !settings.url.starts_with("https:") {
        return Err(Problem::invalid("clientCertificate", "needs an https:// `url`"));
    }
    Ok(())
}
