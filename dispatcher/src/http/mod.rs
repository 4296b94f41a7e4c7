//! The HTTP client: guarded, pooled, and bounded in time and memory.

mod connection;
mod egress;
mod endpoint;
mod failure;
mod pool;
mod resolver;
// Elsewhere only 127.0.0.1 is set up on loopback.
#[cfg(test)]
#[cfg(target_os = "linux")]
mod tests;

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
pub use egress::{Egress, EgressError};
pub use endpoint::{Endpoint, basic_credentials};
pub use failure::{Failure, SendError};
use http::header::{HeaderMap, HeaderName, LOCATION, RETRY_AFTER};
use http_body_util::BodyExt;
use hyper::body::Incoming;
use payhook_shared::delivery::ErrorKind;
use tokio::time::{Instant, timeout_at};

use self::connection::Connection;
use self::egress::Dialler;
use self::pool::Pool;

const SWEEP_INTERVAL: Duration = Duration::from_secs(1);

pub struct Request {
    pub endpoint: Arc<Endpoint>,
    pub headers: HeaderMap,
    pub body: Bytes,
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
    pool: Pool,
}

impl Client {
    pub fn new(egress: Egress) -> Result<Client, EgressError> {
        Ok(Client { dialler: Dialler::new(egress)?, pool: Pool::default() })
    }

    /// Never returns.
    pub async fn close_idle_connections(&self) {
        loop {
            tokio::time::sleep(SWEEP_INTERVAL).await;
            self.pool.sweep();
        }
    }

    pub async fn send(&self, request: Request) -> Result<Response, SendError> {
        let deadline = Instant::now() + request.timeout;
        let timed_out = |what: &str| Failure {
            kind: ErrorKind::Timeout,
            message: format!("{what} within {} ms", request.timeout.as_millis()),
        };
        let sent = timeout_at(deadline, self.exchange(&request)).await.map_err(|_| timed_out("did not answer"))?;
        let (mut connection, answer) = sent.inspect_err(|error| {
            if matches!(error, SendError::OutOfFiles) {
                self.pool.clear();
            }
        })?;
        let (head, incoming) = answer.into_parts();
        let mut body = Vec::new();
        let read = read_start(incoming, &mut body, self.dialler.egress.max_response_bytes);
        let cut_short = match timeout_at(deadline, connection.drive(read)).await {
            Ok(result) => result.err().map(|error| failure::of_exchange(&error)),
            Err(_) => Some(timed_out("did not finish its answer")),
        };
        if connection.share().is_none() {
            if connection.is_ready() {
                self.pool.put(&request.endpoint.origin, connection);
            } else if head.status.is_success() {
                // A receiver may say yes first and read the request afterwards.
                let _ = timeout_at(deadline, connection.finish_sending()).await;
            }
        }
        let header = |name: HeaderName| {
            head.headers.get(name).map(|value| String::from_utf8_lossy(value.as_bytes()).chars().take(2048).collect())
        };
        let (location, retry_after) = (header(LOCATION), header(RETRY_AFTER));
        Ok(Response { status: head.status.as_u16(), body, cut_short, location, retry_after })
    }

    async fn exchange(&self, request: &Request) -> Result<(Connection, http::Response<Incoming>), SendError> {
        let endpoint = &request.endpoint;
        self.dialler.admit(&endpoint.url).await?;
        let (mut idle, mut is_repeat) = (self.pool.take(&endpoint.origin), false);
        loop {
            let is_reused = idle.is_some();
            let mut connection = match idle.take() {
                Some(connection) => connection,
                None => Box::pin(self.connect(endpoint)).await?,
            };
            match connection.send(request).await {
                Ok(answer) => return Ok((connection, answer)),
                // The receiver closed an idle connection just as it was reused, which is no failure of its own.
                Err(error) if is_reused && failure::is_closed_connection(&error) => {}
                Err(error) if !is_repeat && failure::is_turned_away(&error) => {}
                Err(error) => return Err(failure::of_exchange(&error).into()),
            }
            is_repeat = true;
        }
    }

    async fn connect(&self, endpoint: &Endpoint) -> Result<Connection, SendError> {
        let connection = self.dialler.dial(endpoint).await.map_err(|error| failure::of_dialling(&*error))?;
        if let Some(shared) = connection.share() {
            self.pool.put(&endpoint.origin, shared);
        }
        Ok(connection)
    }
}

/// Reads until `kept` holds `most` bytes. What came before an error stays in it.
async fn read_start(mut body: Incoming, kept: &mut Vec<u8>, most: usize) -> hyper::Result<()> {
    while kept.len() < most
        && let Some(frame) = body.frame().await
    {
        let chunk = frame?.into_data().unwrap_or_default();
        kept.extend_from_slice(&chunk[..chunk.len().min(most - kept.len())]);
    }
    Ok(())
}
