//! The HTTP client: reqwest, guarded, and bounded in time and memory.

mod charset;
mod egress;
mod endpoint;
mod failure;
mod identity;
mod origins;
mod progress;
mod proxy;
mod request;
mod resolver;
// Elsewhere only 127.0.0.1 is set up on loopback.
#[cfg(test)]
#[cfg(target_os = "linux")]
mod tests;
mod trust;
mod upload;

use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

pub use egress::{Egress, EgressError, LONGEST_STALL};
pub use endpoint::{Endpoint, basic_credentials};
pub use failure::{Failure, SendError};
use http::StatusCode;
use http::header::{HeaderMap, HeaderName, LOCATION, RETRY_AFTER};
pub use identity::Identity;
use payhook_shared::delivery::ErrorKind;
pub use request::Request;
use tokio::time::{Instant, timeout_at};
pub use trust::Trust;
pub use upload::Unsent;

use self::egress::Dialler;
use self::origins::{Origins, Seat};
use self::progress::Progress;
use self::upload::Upload;

const SWEEP_INTERVAL: Duration = Duration::from_secs(1);

/// A request that no open connection has taken by then waits for an HTTP/2 stream.
const STREAM_PATIENCE: Duration = Duration::from_millis(250);

/// How often an HTTP/2 server may say that it did not look at a request.
const MOST_REFUSALS: usize = 8;

pub struct Response {
    pub status: u16,
    /// The part that is kept.
    pub body: Vec<u8>,
    /// Why the body ended early, if it did.
    pub cut_short: Option<Failure>,
    /// There was more of the body than is kept.
    pub is_truncated: bool,
    pub headers: HeaderMap,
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

/// Why one try at a request gave no answer.
enum Miss {
    Error(reqwest::Error),
    TimedOut,
    NoStream,
}

pub struct Client {
    dialler: Dialler,
    origins: Origins,
}

impl Client {
    pub fn new(egress: Egress) -> Result<Client, EgressError> {
        Ok(Client { dialler: Dialler::new(egress)?, origins: Origins::new() })
    }

    /// Never returns.
    pub async fn close_old_connections(&self) {
        loop {
            tokio::time::sleep(SWEEP_INTERVAL).await;
            self.origins.sweep();
        }
    }

    /// Also gives the body, if a connection still holds some of it.
    pub fn send(&self, request: Request) -> impl Future<Output = (Result<Response, SendError>, Option<Unsent>)> {
        let deadline = Instant::now() + request.timeout;
        self.send_by(request, deadline)
    }

    pub async fn send_by(
        &self,
        mut request: Request,
        deadline: Instant,
    ) -> (Result<Response, SendError>, Option<Unsent>) {
        let mut unsent = upload::track(&mut request.body);
        let result = self.exchange(&request, deadline).await;
        drop(request);
        if let Some(sending) = &mut unsent
            && result.as_ref().is_ok_and(|response| (200..300).contains(&response.status))
            // A receiver may say yes first and read the request afterwards.
            && timeout_at(deadline, sending).await.is_ok()
        {
            unsent = None;
        }
        if matches!(result, Err(SendError::OutOfFiles)) {
            self.origins.clear();
        }
        (result, unsent)
    }

    async fn exchange(&self, request: &Request, deadline: Instant) -> Result<Response, SendError> {
        self.dialler.admit(request).await?;
        let (mut refusals, mut is_resend, mut address, mut needs_http1) = (0, false, None, false);
        loop {
            let seat = match is_resend {
                true => Seat::alone(&self.dialler, request, address, needs_http1),
                false => self.origins.seat(&self.dialler, request, needs_http1),
            };
            let seat = seat.map_err(|error| SendError::Own(error.to_string()))?;
            needs_http1 = seat.pool.needs_http1;
            let (merchant_id, known_address) = (request.merchant_id.clone(), seat.known_address);
            let progress = Arc::new(Progress { merchant_id, known_address, ..Progress::default() });
            match try_once(&seat, request, &progress, deadline).await {
                Ok(answer) => return self.read(&seat, request, answer, deadline).await,
                Err(Miss::NoStream) => seat.note_full(),
                Err(Miss::TimedOut) => return Err(Box::pin(self.blame_silence(&seat, request, &progress)).await),
                Err(Miss::Error(error)) if error.is_connect() => {
                    return Err(Box::pin(self.blame_dialling(&error, &seat, request, &progress)).await);
                }
                Err(Miss::Error(error)) if Instant::now() >= deadline => {
                    return Err(failure::of_exchange(&error).into());
                }
                Err(Miss::Error(error)) if !needs_http1 && failure::wants_http1(&error) => needs_http1 = true,
                // The receiver closed an idle connection just as it was reused, which is no failure of its own. It may
                // have read the request all the same, so that goes only once more, on a connection that cannot be stale.
                Err(Miss::Error(error))
                    if !is_resend && !progress.is_first.get() && failure::is_closed_connection(&error) =>
                {
                    (is_resend, address) = (true, seat.known_address);
                }
                Err(Miss::Error(error)) if failure::is_turned_away(&error) && refusals < MOST_REFUSALS => {
                    refusals += 1;
                    if seat.has_company() && failure::is_refused_stream(&error) {
                        seat.note_full();
                    }
                }
                Err(Miss::Error(error)) => return Err(failure::of_exchange(&error).into()),
            }
        }
    }

    async fn read(
        &self,
        seat: &Seat,
        request: &Request,
        mut answer: reqwest::Response,
        deadline: Instant,
    ) -> Result<Response, SendError> {
        self.origins.answered(seat, &answer);
        if let Some(proxy) = &self.dialler.proxy
            && answer.status() == StatusCode::PROXY_AUTHENTICATION_REQUIRED
            && request.endpoint.url.scheme() == "http"
        {
            return Err(proxy.wants_credentials());
        }
        let mut body = Vec::new();
        let most = request.answer_bytes.unwrap_or(self.dialler.egress.max_response_bytes);
        let (mut is_truncated, cut_short) = match timeout_at(deadline, read_start(&mut answer, &mut body, most)).await {
            Ok(Ok(is_truncated)) => (is_truncated, None),
            Ok(Err(error)) => (true, Some(failure::of_exchange(&error))),
            Err(_) => (true, Some(request.timed_out(ErrorKind::Timeout, "did not finish its answer"))),
        };
        if let Some(text) = charset::decode(answer.headers(), &body) {
            is_truncated |= text.len() > most;
            body = text[..text.floor_char_boundary(most)].into();
        }
        let header = |name: HeaderName| {
            let value = answer.headers().get(name)?;
            Some(String::from_utf8_lossy(value.as_bytes()).chars().take(2048).collect())
        };
        let (location, retry_after) = (header(LOCATION), header(RETRY_AFTER));
        let headers = std::mem::take(answer.headers_mut());
        Ok(Response { status: answer.status().as_u16(), body, cut_short, is_truncated, headers, location, retry_after })
    }

    async fn blame_silence(&self, seat: &Seat, request: &Request, progress: &Progress) -> SendError {
        self.origins.timed_out(seat);
        if !progress.is_taken.get()
            && let Some(fault) = self.dialler.probe_proxy().await
        {
            return fault;
        }
        if progress.looking_up.get() && self.dialler.proxy.is_none() {
            let name = request.endpoint.url.host_str().unwrap_or_default();
            return request.timed_out(ErrorKind::Dns, &format!("the name servers of {name} did not answer")).into();
        }
        request.timed_out(ErrorKind::Timeout, "did not answer").into()
    }

    async fn blame_dialling(
        &self,
        error: &reqwest::Error,
        seat: &Seat,
        request: &Request,
        progress: &Progress,
    ) -> SendError {
        if failure::lacks_files(error) {
            return SendError::OutOfFiles;
        }
        if error.is_timeout() {
            return self.blame_silence(seat, request, progress).await;
        }
        let of_proxy = self.dialler.proxy.as_ref().and_then(|proxy| proxy.explain(error, &request.endpoint.url));
        of_proxy.unwrap_or_else(|| failure::of_dialling(error))
    }
}

async fn try_once(
    seat: &Seat,
    request: &Request,
    progress: &Arc<Progress>,
    deadline: Instant,
) -> Result<reqwest::Response, Miss> {
    let mut message = reqwest::Request::new(request.method.clone(), request.endpoint.url.clone());
    let upload =
        Upload { bytes: Some(request.body.clone()).filter(|body| !body.is_empty()), progress: progress.clone() };
    (*message.headers_mut(), *message.body_mut()) = (request.headers.clone(), Some(reqwest::Body::wrap(upload)));
    let mut answer = pin!(progress.follow(seat.pool.client.execute(message)));
    // Only TLS leads to HTTP/2. A request without a body is never asked for it, and so cannot be watched.
    let mut may_queue = request.endpoint.url.scheme() == "https" && !request.body.is_empty();
    loop {
        let soon = may_queue.then(|| Instant::now() + STREAM_PATIENCE.min(request.timeout / 4));
        let (until, was_dialling) = (soon.map_or(deadline, |soon| soon.min(deadline)), progress.dialling.get());
        match timeout_at(until, &mut answer).await {
            Ok(result) => return result.map_err(Miss::Error),
            Err(_) if until == deadline => return Err(Miss::TimedOut),
            Err(_) if was_dialling || progress.dialling.get() || !seat.has_company() => {}
            Err(_) if progress.is_taken.set(true) => may_queue = false,
            Err(_) => return Err(Miss::NoStream),
        }
    }
}

/// Reads until `kept` holds `most` bytes, and gives whether there is more. What came before an error stays in it.
async fn read_start(answer: &mut reqwest::Response, kept: &mut Vec<u8>, most: usize) -> reqwest::Result<bool> {
    let length = answer.content_length();
    while let Some(chunk) = answer.chunk().await? {
        kept.extend_from_slice(&chunk[..chunk.len().min(most - kept.len())]);
        if kept.len() == most {
            return Ok(length != Some(most as u64));
        }
    }
    Ok(false)
}
