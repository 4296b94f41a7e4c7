//! The HTTP client: guarded, pooled, and bounded in time and memory.

mod egress;
mod failure;
mod resolver;
// Elsewhere only 127.0.0.1 is set up on loopback.
#[cfg(test)]
#[cfg(target_os = "linux")]
mod tests;

use std::cell::Cell;
use std::sync::{PoisonError, RwLock};
use std::time::{Duration, Instant};

pub use egress::{Egress, EgressError};
pub use failure::{Failure, SendError};
use payhook_shared::delivery::ErrorKind;
use reqwest::header::{HeaderMap, HeaderName, LOCATION, RETRY_AFTER};
use tokio::time::timeout_at;
use url::Url;

use self::egress::Dialler;

tokio::task_local! {
    /// Whether this task's request has had a new connection made for it.
    static CONNECTED: Cell<bool>;
}

pub struct Request {
    pub url: Url,
    pub headers: HeaderMap,
    pub body: String,
    /// For the whole exchange.
    pub timeout: Duration,
}

pub struct Response {
    pub status: u16,
    /// The part that is kept.
    pub body: Vec<u8>,
    /// Why the body ended early, if it did.
    pub cut_short: Option<Failure>,
    pub location: Option<String>,
    pub retry_after: Option<String>,
}

impl Response {
    /// At most as long as the bytes were, and with nothing that a database refuses.
    pub fn text(&self) -> String {
        let mut text = String::from_utf8_lossy(&self.body).replace('\0', "\u{FFFD}");
        text.truncate(text.floor_char_boundary(self.body.len().max(256)));
        text
    }
}

pub struct Client {
    dialler: Dialler,
    /// With when it was made.
    pooled: RwLock<(reqwest::Client, Instant)>,
    unpooled: reqwest::Client,
}

impl Client {
    pub fn new(egress: Egress) -> Result<Client, EgressError> {
        let dialler = Dialler::new(egress)?;
        Ok(Client {
            pooled: RwLock::new((dialler.client(true)?, Instant::now())),
            unpooled: dialler.client(false)?,
            dialler,
        })
    }

    pub async fn send(&self, request: Request) -> Result<Response, SendError> {
        let (timeout, deadline) = (request.timeout, tokio::time::Instant::now() + request.timeout);
        let timed_out = |what: &str| Failure {
            kind: ErrorKind::Timeout,
            message: format!("{what} within {} ms", timeout.as_millis()),
        };
        let sent = timeout_at(deadline, self.exchange(request)).await.map_err(|_| timed_out("did not answer"))?;
        let mut answer = sent.inspect_err(|error| {
            if matches!(error, SendError::OutOfFiles) {
                self.close_idle_connections();
            }
        })?;
        let header = |name: HeaderName| {
            answer
                .headers()
                .get(name)
                .map(|value| String::from_utf8_lossy(value.as_bytes()).chars().take(2048).collect())
        };
        let (status, location, retry_after) = (answer.status().as_u16(), header(LOCATION), header(RETRY_AFTER));
        let (mut body, kept) = (Vec::new(), self.dialler.egress.max_response_bytes);
        let cut_short = loop {
            match timeout_at(deadline, answer.chunk()).await {
                Ok(Ok(Some(chunk))) => body.extend_from_slice(&chunk[..chunk.len().min(kept - body.len())]),
                Ok(Ok(None)) => break None,
                Ok(Err(error)) => break Some(failure::of_connection(&error)),
                Err(_) => break Some(timed_out("did not finish its answer")),
            }
            if body.len() == kept {
                break None;
            }
        };
        Ok(Response { status, body, cut_short, location, retry_after })
    }

    async fn exchange(&self, Request { url, headers, body, .. }: Request) -> Result<reqwest::Response, SendError> {
        self.dialler.admit(&url).await?;
        let mut request = reqwest::Request::new(reqwest::Method::POST, url);
        *request.headers_mut() = headers;
        *request.body_mut() = Some(body.into());
        let again = request.try_clone();
        let pooled = self.pooled.read().unwrap_or_else(PoisonError::into_inner).0.clone();
        let (result, connected) = CONNECTED
            .scope(Cell::new(false), async { (pooled.execute(request).await, CONNECTED.with(Cell::get)) })
            .await;
        match (result, again) {
            // The receiver closed an idle connection just as it was reused, which is no failure of its own.
            (Err(error), Some(again)) if !connected && failure::is_closed_connection(&error) => {
                Box::pin(self.unpooled.execute(again)).await
            }
            (result, _) => result,
        }
        .map_err(|error| failure::classify(&error))
    }

    /// A pool cannot be emptied, but it can be replaced.
    fn close_idle_connections(&self) {
        let mut pooled = self.pooled.write().unwrap_or_else(PoisonError::into_inner);
        if pooled.1.elapsed() > Duration::from_secs(1)
            && let Ok(client) = self.dialler.client(true)
        {
            *pooled = (client, Instant::now());
        }
    }
}
