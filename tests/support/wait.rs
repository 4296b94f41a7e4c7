//! Waiting on conditions.

use std::time::{Duration, Instant};

/// How long any one wait may take. Generous, since only a failing test uses it up.
pub const PATIENCE: Duration = Duration::from_secs(60);

/// What a probe answers: `bool`, `Option`, or a `Result` whose error says what it saw instead.
pub trait Observation {
    type Found;
    fn found(self) -> Result<Self::Found, String>;
}

impl Observation for bool {
    type Found = ();
    fn found(self) -> Result<(), String> {
        self.then_some(()).found()
    }
}

impl<T> Observation for Option<T> {
    type Found = T;
    fn found(self) -> Result<T, String> {
        self.ok_or_else(|| "not yet".to_owned())
    }
}

impl<T, E: ToString> Observation for Result<T, E> {
    type Found = T;
    fn found(self) -> Result<T, String> {
        self.map_err(|seen| seen.to_string())
    }
}

/// Repeats `probe` until it finds what it looks for.
pub async fn eventually<O: Observation>(what: &str, probe: impl AsyncFnMut() -> O) -> O::Found {
    eventually_within(PATIENCE, what, probe).await
}

pub async fn eventually_within<O: Observation>(
    limit: Duration,
    what: &str,
    mut probe: impl AsyncFnMut() -> O,
) -> O::Found {
    let start = Instant::now();
    loop {
        match probe().await.found() {
            Ok(found) => return found,
            Err(seen) => assert!(start.elapsed() < limit, "waited {limit:?} for {what}; last seen: {seen}"),
        }
        let pause = (start.elapsed() / 10).clamp(Duration::from_millis(10), Duration::from_millis(200));
        tokio::time::sleep(pause).await;
    }
}

/// Only for what is promised or measured by real time, of a process that cannot be asked. Else see `Site::catch_up`.
pub async fn outlast_a_second() {
    tokio::time::sleep(Duration::from_millis(1200)).await;
}
