//! A merchant's server on loopback, which records requests and answers by a script.

use std::error::Error;
use std::net::SocketAddr;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use hmac::{Hmac, KeyInit, Mac};
use http_body_util::{BodyExt, Full};
use hyper::body::{Bytes, Incoming};
use hyper::{HeaderMap, Request, Response, Uri, Version};
use hyper_util::rt::{TokioExecutor, TokioIo};
use hyper_util::server::conn::auto;
use serde_json::Value;
use sha2::Sha256;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::sync::Semaphore;
use tokio_rustls::TlsAcceptor;

use super::{Identity, Listener, eventually};

pub struct Receiver {
    listener: Listener,
    scheme: &'static str,
    state: Arc<State>,
}

type Script = Box<dyn FnMut(&Received) -> Answer + Send>;

struct State {
    script: Mutex<Script>,
    requests: Mutex<Vec<Received>>,
    arrivals: AtomicUsize,
    keeps_requests: AtomicBool,
    in_flight: AtomicUsize,
    peak: AtomicUsize,
}

impl Receiver {
    pub fn answering(status: u16) -> Self {
        Self::scripted(move |_| Answer::status(status))
    }

    /// Answers 200 to each request that `gate` lets through.
    pub fn behind(gate: &Gate) -> Self {
        let gate = gate.clone();
        Self::scripted(move |_| Answer::status(200).behind(&gate))
    }

    pub fn scripted(script: impl FnMut(&Received) -> Answer + Send + 'static) -> Self {
        Self::start(Box::new(script), None)
    }

    /// Answers 200 over TLS. `protocols` are its ALPN names: `h2`, `http/1.1`.
    pub fn over_tls(identity: &Identity, protocols: &[&str]) -> Self {
        Self::start(Box::new(|_| Answer::status(200)), Some(identity.acceptor(protocols)))
    }

    fn start(script: Script, tls: Option<TlsAcceptor>) -> Self {
        let state = State {
            script: script.into(),
            requests: Mutex::default(),
            arrivals: 0.into(),
            keeps_requests: true.into(),
            in_flight: 0.into(),
            peak: 0.into(),
        };
        let (state, scheme) = (Arc::new(state), if tls.is_some() { "https" } else { "http" });
        let shared = state.clone();
        let listener = Listener::start(move |stream| {
            let (state, tls) = (shared.clone(), tls.clone());
            async move {
                let Ok(peer) = stream.peer_addr() else { return };
                let Some(tls) = tls else { return state.serve(stream, peer).await };
                if let Ok(stream) = tls.accept(stream).await {
                    state.serve(stream, peer).await;
                }
            }
        });
        Self { listener, scheme, state }
    }

    /// For a run of more requests than memory holds. Only its script sees them.
    pub fn without_record(self) -> Self {
        self.state.keeps_requests.store(false, SeqCst);
        self
    }

    pub fn now_answer(&self, status: u16) {
        self.now_follow(move |_| Answer::status(status));
    }

    pub fn now_follow(&self, script: impl FnMut(&Received) -> Answer + Send + 'static) {
        *self.state.script.lock().unwrap() = Box::new(script);
    }

    pub fn port(&self) -> u16 {
        self.listener.address.port()
    }

    pub fn url(&self) -> String {
        self.url_at("127.0.0.1")
    }

    /// Its URL under a name; see `Site::set_hosts`.
    pub fn url_at(&self, host: &str) -> String {
        format!("{}://{host}:{}/hook", self.scheme, self.port())
    }

    /// In the order of arrival, answered or not.
    pub fn requests(&self) -> Vec<Received> {
        self.state.requests.lock().unwrap().clone()
    }

    /// Counted from 0.
    pub fn request(&self, index: usize) -> Received {
        self.state.requests.lock().unwrap()[index].clone()
    }

    pub fn event_ids(&self) -> Vec<String> {
        self.state.requests.lock().unwrap().iter().map(|request| request.event_id().to_owned()).collect()
    }

    pub fn count(&self) -> usize {
        self.state.requests.lock().unwrap().len()
    }

    /// Waits for `count` requests or more, and gives all so far.
    pub async fn wait_for(&self, count: usize) -> Vec<Received> {
        let arrived = async || if self.count() >= count { Ok(self.requests()) } else { Err(self.count()) };
        eventually(&format!("{count} requests"), arrived).await
    }

    pub fn in_flight(&self) -> usize {
        self.state.in_flight.load(SeqCst)
    }

    /// The most requests that were unanswered at one time.
    pub fn peak_concurrency(&self) -> usize {
        self.state.peak.load(SeqCst)
    }
}

impl State {
    async fn serve(self: Arc<Self>, stream: impl AsyncRead + AsyncWrite + Send + Unpin + 'static, peer: SocketAddr) {
        let service = hyper::service::service_fn(|request| self.clone().answer(request, peer));
        auto::Builder::new(TokioExecutor::new()).serve_connection(TokioIo::new(stream), service).await.ok();
    }

    async fn answer(
        self: Arc<Self>,
        request: Request<Incoming>,
        peer: SocketAddr,
    ) -> Result<Response<Full<Bytes>>, Box<dyn Error + Send + Sync>> {
        let _in_flight = InFlight::enter(&self);
        let (head, body) = request.into_parts();
        let body = body.collect().await?.to_bytes();
        let answer = {
            let mut requests = self.requests.lock().unwrap();
            let received = Received {
                number: self.arrivals.fetch_add(1, SeqCst) + 1,
                at: Instant::now(),
                peer,
                method: head.method.to_string(),
                uri: head.uri,
                version: head.version,
                headers: head.headers,
                body,
            };
            let answer = self.script.lock().unwrap()(&received);
            requests.extend(self.keeps_requests.load(SeqCst).then_some(received));
            answer
        };
        if let Some(gate) = &answer.gate {
            gate.pass().await;
        }
        if let Some(delay) = answer.delay {
            tokio::time::sleep(delay).await;
        }
        Ok(answer.response.body(Full::new(answer.body))?)
    }
}

/// Counts a request until it is answered or its sender hangs up.
struct InFlight<'a>(&'a State);

impl<'a> InFlight<'a> {
    fn enter(state: &'a State) -> Self {
        state.peak.fetch_max(state.in_flight.fetch_add(1, SeqCst) + 1, SeqCst);
        Self(state)
    }
}

impl Drop for InFlight<'_> {
    fn drop(&mut self) {
        self.0.in_flight.fetch_sub(1, SeqCst);
    }
}

#[derive(Clone, Debug)]
pub struct Received {
    /// 1 for the receiver's first request.
    pub number: usize,
    pub at: Instant,
    pub peer: SocketAddr,
    pub method: String,
    pub uri: Uri,
    pub version: Version,
    pub headers: HeaderMap,
    pub body: Bytes,
}

impl Received {
    pub fn header(&self, name: &str) -> Option<&str> {
        self.headers.get(name).map(|value| str::from_utf8(value.as_bytes()).unwrap())
    }

    pub fn event_id(&self) -> &str {
        self.header("webhook-id").expect("a Webhook-Id header")
    }

    /// The check of the default provider, `sbtcpay`.
    pub fn is_signed_with(&self, secret: &str) -> bool {
        let mac = Hmac::<Sha256>::new_from_slice(secret.as_bytes()).unwrap().chain_update(&self.body);
        self.header("x-sbtcpay-signature") == Some(&format!("sha256={}", hex::encode(mac.finalize().into_bytes())))
    }

    pub fn text(&self) -> &str {
        str::from_utf8(&self.body).unwrap()
    }

    pub fn json(&self) -> Value {
        serde_json::from_slice(&self.body).unwrap()
    }
}

pub struct Answer {
    response: hyper::http::response::Builder,
    body: Bytes,
    gate: Option<Gate>,
    delay: Option<Duration>,
}

impl Answer {
    pub fn status(status: u16) -> Self {
        Self { response: Response::builder().status(status), body: Bytes::new(), gate: None, delay: None }
    }

    pub fn header(self, name: &str, value: &str) -> Self {
        Self { response: self.response.header(name, value), ..self }
    }

    pub fn body(self, body: impl Into<Bytes>) -> Self {
        Self { body: body.into(), ..self }
    }

    pub fn behind(self, gate: &Gate) -> Self {
        Self { gate: Some(gate.clone()), ..self }
    }

    pub fn after(self, delay: Duration) -> Self {
        Self { delay: Some(delay), ..self }
    }
}

/// Holds answers back until the test lets them go, oldest first.
#[derive(Clone)]
pub struct Gate(Arc<Semaphore>);

impl Gate {
    pub fn closed() -> Self {
        Self(Arc::new(Semaphore::new(0)))
    }

    pub fn let_through(&self, count: usize) {
        self.0.add_permits(count);
    }

    /// For good.
    pub fn open(&self) {
        self.0.close();
    }

    pub async fn pass(&self) {
        if let Ok(permit) = self.0.acquire().await {
            permit.forget();
        }
    }
}
