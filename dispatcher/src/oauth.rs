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

/// The codes of RFC 6749, section 5.2. Nothing else of an answer is repeated, as it may hold a secret.
const ERROR_CODES: [&str; 6] = [
    "invalid_request",
    "invalid_client",
    "invalid_grant",
    "unauthorized_client",
    "unsupported_grant_type",
    "invalid_scope",
];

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
    /// Servers must take the credentials as Basic, but some take them only in the form.
    in_form: bool,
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
        let began = Instant::now();
        let mut answer = client.send_by(self.request(like, state.in_form), deadline).await.0?;
        if matches!(answer.status, 400 | 401 | 403) {
            let other = client.send_by(self.request(like, !state.in_form), deadline).await.0?;
            if other.status == 200 {
                (answer, state.in_form) = (other, !state.in_form);
            }
        }
        let (token, life) = read(&answer)?;
        // A little early, so that it does not end on its way to the receiver.
        Ok((token, began + life - (life / 10).min(Duration::from_secs(60))))
    }

    fn request(&self, like: &Request, in_form: bool) -> Request {
        let Auth { client_id, client_secret, scope, .. } = &self.auth;
        let (mut form, mut headers) = (Serializer::new(String::new()), HeaderMap::new());
        form.append_pair("grant_type", "client_credentials").extend_pairs(scope.iter().map(|scope| ("scope", scope)));
        if in_form {
            form.append_pair("client_id", client_id).append_pair("client_secret", client_secret);
        } else {
            // The RFC has both form-encoded, and `basic_credentials` decodes once.
            let encoded = |text: &str| String::from_iter(byte_serialize(text.as_bytes())).replace('%', "%25");
            headers.extend(
                basic_credentials(&encoded(client_id), &encoded(client_secret)).map(|value| (AUTHORIZATION, value)),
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

fn read(answer: &Response) -> Result<(HeaderValue, Duration), Failure> {
    let fields: Value = serde_json::from_slice(&answer.body).unwrap_or_default();
    if !(200..300).contains(&answer.status) {
        let code = ERROR_CODES.iter().find(|code| fields["error"] == **code).map(|code| format!(", {code}"));
        return Err(Failure {
            kind: ErrorKind::Status,
            message: format!("answered {}{}", answer.status, code.unwrap_or_default()),
        });
    }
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
