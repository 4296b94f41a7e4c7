//! How far one request has got. reqwest does not say, so its resolver, connector and body note it here.

use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::task::{Context, Poll};

use tower::Service;

tokio::task_local! {
    static CURRENT: Arc<Progress>;
}

#[derive(Default)]
pub struct Flag(AtomicBool);

impl Flag {
    /// Gives what it was.
    pub fn set(&self, value: bool) -> bool {
        self.0.swap(value, SeqCst)
    }

    pub fn get(&self) -> bool {
        self.0.load(SeqCst)
    }
}

#[derive(Default)]
pub struct Progress {
    pub merchant_id: Arc<str>,
    /// The address that last answered for this origin.
    pub known_address: Option<IpAddr>,
    pub looking_up: Flag,
    pub dialling: Flag,
    /// The connection was opened for this request.
    pub is_first: Flag,
    /// A connection has asked for the body, or the request has been withdrawn before one did.
    pub is_taken: Flag,
}

impl Progress {
    pub fn current() -> Option<Arc<Progress>> {
        CURRENT.try_with(Arc::clone).ok()
    }

    pub fn follow<F: Future>(self: &Arc<Progress>, work: F) -> impl Future<Output = F::Output> + use<F> {
        CURRENT.scope(self.clone(), work)
    }
}

/// Wraps reqwest's connector.
#[derive(Clone)]
pub struct Watched<S>(pub S);

impl<S: Service<R, Future: Send + 'static>, R> Service<R> for Watched<S> {
    type Response = S::Response;
    type Error = S::Error;
    type Future = std::pin::Pin<Box<dyn Future<Output = Result<S::Response, S::Error>> + Send>>;

    fn poll_ready(&mut self, context: &mut Context<'_>) -> Poll<Result<(), S::Error>> {
        self.0.poll_ready(context)
    }

    fn call(&mut self, destination: R) -> Self::Future {
        let (dial, asker) = (self.0.call(destination), Progress::current().unwrap_or_default());
        asker.dialling.set(true);
        Box::pin(async move {
            let connection = dial.await;
            asker.dialling.set(false);
            // If another connection came free first, this one is finished in the background, for nobody.
            asker.is_first.set(Progress::current().is_some());
            connection
        })
    }
}
