//! OAuth2 client credentials: one token for each webhook, fetched by one request at a time.

use std::sync::Arc;
use std::time::Duration;

use http::header::{ACCEPT, ACCEPT_ENCODING, AUTHORIZATION, CONTENT_LENGTH, CONTENT_TYPE, USER_AGENT};
use http::{HeaderMap, HeaderValue};
use payhook_shared::credentials::Auth;
use payhook_shared::delivery::ErrorKind;
use serde_json::Value;
use tokio::sync::Mutex;
use tokio::time::{Instant, timeout_at};
use url::form_urlencoded::{Serializer, byte_serialize};

use crate::http::{Client, Endpoint, Failure, Request, Response, SendError, basic_credentials};

const ANSWER_BYTES: usize = 64 << 10;

/// For a token whose answer does not say, and the most for any.
const USUAL_LIFE: Duration = Duration::from_secs(3600);
const LONGEST_LIFE: Duration = Duration::from_secs(86_400);

/// The usual codes of refusal, each with whether it shows that the credentials were understood. Nothing else of an
/// answer is repeated, as it may hold a secret.
const ERROR_CODES: [(&str, bool); 12] = [
    ("invalid_request", false),
    ("invalid_client", false),
    ("unauthorized_client", false),
    ("invalid_grant", false),
    ("unsupported_grant_type", false),
    ("server_error", false),
    ("temporarily_unavailable", false),
    ("invalid_scope", true),
    ("access_denied", true),
    ("invalid_target", true),
    ("invalid_resource", true),
    ("insufficient_scope", true),
];

/// Where the credentials go. Servers must take the first, but some take only another.
#[derive(Clone, Copy, Default, PartialEq)]
enum Style {
    #[default]
    EncodedBasic,
    /// As `curl -u` sends them.
    PlainBasic,
    Form,
}

pub struct Tokens {
    auth: Auth,
    endpoint: Arc<Endpoint>,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    /// With when to renew it.
    token: Option<(HeaderValue, Instant)>,
    /// With when it came.
    failure: Option<(Failure, Instant)>,
    /// The one that worked last.
    style: Style,
}

impl Tokens {
    pub fn new(auth: &Auth) -> Result<Tokens, url::ParseError> {
        Ok(Tokens { auth: auth.clone(), endpoint: Endpoint::parse(&auth.token_url)?.into(), state: Mutex::default() })
    }

    /// The `Authorization` for `request`. `refused` is one that the receiver has just turned down.
    pub async fn get(
        &self,
        client: &Client,
        request: &Request,
        refused: Option<&HeaderValue>,
        deadline: Instant,
    ) -> Result<HeaderValue, SendError> {
        let asked = Instant::now();
        let late = || Failure { kind: ErrorKind::Timeout, message: "no OAuth2 token came in time".to_owned() };
        let mut state = timeout_at(deadline, self.state.lock()).await.map_err(|_| late())?;
        match (&state.token, &state.failure) {
            (Some((token, until)), _) if asked < *until && Some(token) != refused => return Ok(token.clone()),
            // Those who waited for one request share its failure.
            (_, Some((failure, came))) if *came >= asked => return Err(failure.clone().into()),
            _ => state.token = None,
        }
        let fetched = self.fetch(client, request, &mut state, deadline).await;
        let fetched = fetched.map_err(|error| error.within("asking `auth.tokenUrl` for a token"));
        match &fetched {
            Ok(token) => state.token = Some(token.clone()),
            Err(SendError::Failed(failure)) => state.failure = Some((failure.clone(), Instant::now())),
            Err(_) => {}
        }
        fetched.map(|(token, _)| token)
    }

    async fn fetch(
        &self,
        client: &Client,
        like: &Request,
        state: &mut State,
        deadline: Instant,
    ) -> Result<(HeaderValue, Instant), SendError> {
        let (began, mut refusals) = (Instant::now(), Vec::<String>::new());
        let is_plain = [&self.auth.client_id, &self.auth.client_secret].iter().all(|text| encoded(text) == **text);
        let others = [Style::EncodedBasic, Style::PlainBasic, Style::Form].into_iter();
        let others =
            Vec::from_iter(others.filter(|style| *style != state.style && !(is_plain && *style == Style::PlainBasic)));
        for style in [state.style].into_iter().chain(others) {
            let answer = client.send_by(self.request(like, style), deadline).await.0?;
            let fields: Value = serde_json::from_slice(&answer.body).unwrap_or_default();
            if (200..300).contains(&answer.status) {
                let (token, life) = read(&answer, &fields)?;
                state.style = style;
                // A little early, so that it does not end on its way to the receiver.
                return Ok((token, began + life - (life / 10).min(Duration::from_secs(60))));
            }
            let code = ERROR_CODES.iter().find(|(code, _)| fields["error"] == *code);
            let refusal = code.map_or(answer.status.to_string(), |(code, _)| format!("{}, {code}", answer.status));
            let is_understood = code.is_some_and(|(_, is_understood)| *is_understood);
            refusals.retain(|_| !is_understood);
            refusals.extend((!refusals.contains(&refusal)).then_some(refusal));
            if is_understood || !matches!(answer.status, 400 | 401 | 403) {
                break;
            }
        }
        let message = format!("answered {}", refusals.join("; with the credentials sent another way, "));
        Err(Failure { kind: ErrorKind::Status, message }.into())
    }

    fn request(&self, like: &Request, style: Style) -> Request {
        let Auth { client_id, client_secret, scope, params, .. } = &self.auth;
        let (mut form, mut headers) = (Serializer::new(String::new()), HeaderMap::new());
        form.append_pair("grant_type", "client_credentials").extend_pairs(scope.iter().map(|scope| ("scope", scope)));
        form.extend_pairs(params.iter().flatten());
        if style == Style::Form {
            form.append_pair("client_id", client_id).append_pair("client_secret", client_secret);
        } else {
            // `basic_credentials` decodes once.
            let spell = |text: &str| {
                if style == Style::PlainBasic { text.to_owned() } else { encoded(text) }.replace('%', "%25")
            };
            headers.extend(
                basic_credentials(&spell(client_id), &spell(client_secret)).map(|value| (AUTHORIZATION, value)),
            );
        }
        let body = form.finish();
        headers.extend(like.headers.get(USER_AGENT).map(|agent| (USER_AGENT, agent.clone())));
        headers.extend([
            (CONTENT_TYPE, HeaderValue::from_static("application/x-www-form-urlencoded")),
            (ACCEPT, HeaderValue::from_static("application/json")),
            (ACCEPT_ENCODING, HeaderValue::from_static("identity")),
            (CONTENT_LENGTH, body.len().into()),
        ]);
        Request {
            method: http::Method::POST,
            endpoint: self.endpoint.clone(),
            headers,
            body: body.into(),
            answer_bytes: Some(ANSWER_BYTES),
            ..like.clone()
        }
    }
}

fn encoded(text: &str) -> String {
    byte_serialize(text.as_bytes()).collect()
}

fn read(answer: &Response, fields: &Value) -> Result<(HeaderValue, Duration), Failure> {
    let token = fields["access_token"].as_str().filter(|token| !token.is_empty());
    let mut token = token.and_then(|token| HeaderValue::try_from(format!("Bearer {token}")).ok()).ok_or_else(|| {
        let unusable =
            Failure { kind: ErrorKind::Body, message: "the answer is not JSON with an `access_token`".to_owned() };
        answer.cut_short.clone().unwrap_or(unusable)
    })?;
    token.set_sensitive(true);
    let seconds = fields["expires_in"].as_f64().or_else(|| fields["expires_in"].as_str()?.parse().ok());
    Ok((
        token,
        seconds.and_then(|seconds| Duration::try_from_secs_f64(seconds).ok()).unwrap_or(USUAL_LIFE).min(LONGEST_LIFE),
    ))
}
