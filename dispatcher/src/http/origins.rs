//! Which reqwest client a request takes. A client is a pool that never lets go of a busy connection and keeps one
//! HTTP/2 connection to an origin, so each origin has clients of its own, which are replaced or added to.

use std::collections::HashMap;
use std::net::IpAddr;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use payhook_shared::share::{Ledger, Share, Shares};

use super::egress::{Dialler, LONGEST_IDLE};
use super::request::Request;

/// Seconds after which a name is looked up again. They differ, so that connections are not all renewed at once.
const LIFETIME_SECONDS: std::ops::Range<f64> = 35.0..50.0;

/// What HTTP/2 servers are advised to allow at least.
const USUAL_STREAMS: usize = 100;

/// A merchant's `callbackUrl`s can name any number of origins, and each keeps connections open.
const MOST_ORIGINS: usize = 16_384;

/// The origin, the timeout, the client certificate and the trusted ones. A client's time limit for connecting is divided among a
/// name's addresses, so it has to be the request's own.
type Key = (Arc<str>, Duration, [Option<Arc<[u8]>>; 2]);

pub struct Pool {
    pub client: reqwest::Client,
    pub needs_http1: bool,
    expires: Option<Instant>,
    answers: AtomicUsize,
    /// The requests that it can carry at once.
    streams: AtomicUsize,
}

struct Origin {
    /// Each request holds a reference to its own.
    pools: Vec<Arc<Pool>>,
    address: Option<IpAddr>,
    /// It has refused a request for being over HTTP/2.
    needs_http1: bool,
    last_used: Instant,
    _share: Share,
}

/// One request's place in a pool.
pub struct Seat {
    pub pool: Arc<Pool>,
    pub known_address: Option<IpAddr>,
    key: Key,
    answers_before: usize,
}

pub struct Origins {
    known: Mutex<HashMap<Key, Origin>>,
    shares: Shares,
}

fn requests(pool: &Arc<Pool>) -> usize {
    Arc::strong_count(pool) - 1
}

fn key_of(dialler: &Dialler, request: &Request) -> Key {
    let identity = dialler.identity(request).map(|identity| identity.name.clone());
    (
        request.endpoint.origin.clone(),
        request.timeout,
        [identity, request.trust.as_ref().map(|trust| trust.name.clone())],
    )
}

impl Pool {
    fn new(dialler: &Dialler, request: &Request, streams: usize, needs_http1: bool) -> reqwest::Result<Arc<Pool>> {
        let lifetime = Duration::from_secs_f64(rand::random_range(LIFETIME_SECONDS));
        Ok(Arc::new(Pool {
            client: dialler.client(request, needs_http1)?,
            needs_http1,
            expires: request.endpoint.url.domain().map(|_| Instant::now() + lifetime),
            answers: 0.into(),
            streams: streams.into(),
        }))
    }
}

impl Origins {
    pub fn new() -> Origins {
        Origins { known: Mutex::default(), shares: Shares::new(Ledger::new(MOST_ORIGINS)) }
    }

    fn known(&self) -> MutexGuard<'_, HashMap<Key, Origin>> {
        self.known.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn seat(&self, dialler: &Dialler, request: &Request, mut needs_http1: bool) -> reqwest::Result<Seat> {
        let key = key_of(dialler, request);
        let (now, mut known) = (Instant::now(), self.known());
        let seat = |key, pool: Arc<Pool>, known_address| {
            Ok(Seat { answers_before: pool.answers.load(Relaxed), pool, known_address, key })
        };
        let (mut streams, mut known_address) = (usize::MAX, None);
        if let Some(origin) = known.get_mut(&key) {
            (origin.last_used, known_address) = (now, origin.address);
            if needs_http1 && !std::mem::replace(&mut origin.needs_http1, true) {
                origin.pools.clear();
            }
            needs_http1 = origin.needs_http1;
            streams = origin.pools.last().map_or(streams, |pool| pool.streams.load(Relaxed));
            if let Some(pool) = origin.pools.iter().find(|pool| requests(pool) < pool.streams.load(Relaxed)) {
                return seat(key, pool.clone(), known_address);
            }
        }
        let pool = Pool::new(dialler, request, streams, needs_http1)?;
        // With no share left, the connection is closed after this request.
        if let Some(origin) = known.get_mut(&key) {
            origin.pools.push(pool.clone());
        } else if let Some(share) = self.shares.try_take(&request.merchant_id, 1) {
            known.insert(
                key.clone(),
                Origin { pools: vec![pool.clone()], address: None, needs_http1, last_used: now, _share: share },
            );
        }
        seat(key, pool, known_address)
    }

    pub fn answered(&self, seat: &Seat, response: &reqwest::Response) {
        seat.pool.answers.fetch_add(1, Relaxed);
        if response.version() == http::Version::HTTP_2 {
            seat.pool.streams.fetch_min(USUAL_STREAMS, Relaxed);
        }
        let address = response.remote_addr().map(|address| address.ip());
        if address != seat.known_address
            && let Some(origin) = self.known().get_mut(&seat.key)
        {
            origin.address = address;
        }
    }

    /// Retires the pool if nothing has come from it since the request began: its connections may all be dead.
    pub fn timed_out(&self, seat: &Seat) {
        if seat.pool.answers.load(Relaxed) == seat.answers_before
            && let Some(origin) = self.known().get_mut(&seat.key)
        {
            origin.pools.retain(|pool| !Arc::ptr_eq(pool, &seat.pool));
        }
    }

    /// Forgets what is old or idle. Its connections close once their requests have ended.
    pub fn sweep(&self) {
        let (now, mut spent) = (Instant::now(), Vec::new());
        self.known().retain(|_, origin| {
            let is_idle = now > origin.last_used + LONGEST_IDLE;
            spent.extend(origin.pools.extract_if(.., |pool| is_idle || pool.expires.is_some_and(|end| end < now)));
            !is_idle
        });
        // Outside the lock, as there may be thousands.
        drop(spent);
    }

    pub fn clear(&self) {
        self.known().clear();
    }
}

impl Seat {
    /// On a connection that is opened for this request, and closed after it.
    pub fn alone(
        dialler: &Dialler,
        request: &Request,
        known_address: Option<IpAddr>,
        needs_http1: bool,
    ) -> reqwest::Result<Seat> {
        let (pool, key) = (Pool::new(dialler, request, usize::MAX, needs_http1)?, key_of(dialler, request));
        Ok(Seat { pool, known_address, key, answers_before: 0 })
    }

    /// Whether other requests share its pool.
    pub fn has_company(&self) -> bool {
        requests(&self.pool) > 1
    }

    /// The request waits for a stream, so the pool carries fewer than it has now.
    pub fn note_full(&self) {
        self.pool.streams.fetch_min(requests(&self.pool).saturating_sub(1).max(1), Relaxed);
    }
}
