//! The requests of an attempt that takes more than one: for a token, again with a new token, and after redirects.
//! They share the attempt's time, and each passes the guard.

use std::sync::Arc;

use http::HeaderMap;
use http::header::AUTHORIZATION;
use payhook_shared::delivery::ErrorKind;
use tokio::time::Instant;

use crate::http::{Client, Endpoint, Failure, Request, Response, SendError, Unsent};
use crate::target::Target;

const MOST_REDIRECTS: usize = 5;

pub struct Exchange<'a> {
    pub client: &'a Client,
    pub target: &'a Target,
    /// The last request's body, if a connection still holds it.
    pub unsent: &'a mut Option<Unsent>,
    /// Gains the tokens that are sent.
    pub hidden: &'a mut Vec<String>,
}

impl Exchange<'_> {
    pub async fn run(mut self, mut request: Request) -> Result<Response, SendError> {
        let deadline = Instant::now() + request.timeout;
        for hop in 0..=MOST_REDIRECTS {
            let origin = request.endpoint.origin.clone();
            let response = self.send_authorized(&request, deadline).await.map_err(|error| match hop {
                0 => error,
                _ => error.within(&format!("after a redirect to {origin}")),
            })?;
            match self.next_hop(&request, &response) {
                Some(endpoint) if endpoint.origin == origin => request.endpoint = endpoint,
                Some(endpoint) => {
                    let public = request.headers.iter().filter(|(_, value)| !value.is_sensitive());
                    let headers = HeaderMap::from_iter(public.map(|(name, value)| (name.clone(), value.clone())));
                    request = Request { endpoint, headers, identity: None, ..request };
                }
                None => return Ok(response),
            }
        }
        Err(Failure { kind: ErrorKind::Status, message: format!("redirected more than {MOST_REDIRECTS} times") }.into())
    }

    /// Never from https to http.
    fn next_hop(&self, request: &Request, response: &Response) -> Option<Arc<Endpoint>> {
        let from = &request.endpoint;
        let mut url =
            from.url.join(response.location.as_deref().filter(|_| matches!(response.status, 307 | 308))?).ok()?;
        url.set_username("").and_then(|()| url.set_password(None)).ok()?;
        let to = Endpoint::parse(url.as_str())
            .ok()
            .filter(|to| from.url.scheme() == "http" || to.url.scheme() == "https")?;
        self.target.provider.follows_redirect(to.origin == from.origin).then(|| to.into())
    }

    async fn send_authorized(&mut self, request: &Request, deadline: Instant) -> Result<Response, SendError> {
        let own =
            self.target.prepared.as_ref().ok().filter(|prepared| prepared.endpoint.origin == request.endpoint.origin);
        let Some(tokens) = own.and_then(|prepared| prepared.tokens.as_ref()) else {
            return self.send(request.clone(), deadline).await;
        };
        let mut refused = None;
        loop {
            let token = tokens.get(self.client, request, refused.as_ref(), deadline).await?;
            let mut request = request.clone();
            request.headers.insert(AUTHORIZATION, token.clone());
            self.hidden.extend(token.to_str().ok().and_then(|value| value.strip_prefix("Bearer ")).map(str::to_owned));
            let response = self.send(request, deadline).await?;
            if response.status != 401 || refused.replace(token).is_some() {
                return Ok(response);
            }
        }
    }

    async fn send(&mut self, request: Request, deadline: Instant) -> Result<Response, SendError> {
        let result;
        (result, *self.unsent) = self.client.send_by(request, deadline).await;
        result
    }
}
