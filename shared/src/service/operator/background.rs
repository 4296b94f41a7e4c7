//! How background work takes its turns.

use std::time::Duration;

use tokio::time::Instant;

use crate::store::sql::Result;

pub const AFTER_ERROR: Duration = Duration::from_secs(2);
const TICK: Duration = Duration::from_millis(1);

/// What comes between two steps of a chore.
pub enum Rest {
    None,
    Usual,
    For(Duration),
}

impl Rest {
    pub fn unless(has_more: bool) -> Rest {
        if has_more { Rest::None } else { Rest::Usual }
    }
}

/// Gives chores their turns, one step at a time and the longest due first.
pub struct Timetable<Chore>(Vec<Entry<Chore>>);

struct Entry<Chore> {
    chore: Chore,
    /// As in "could not …".
    name: &'static str,
    interval: Duration,
    due: Instant,
}

impl<Chore: Copy + PartialEq> Timetable<Chore> {
    /// Each is first due after its interval.
    pub fn new(chores: impl IntoIterator<Item = (Chore, &'static str, Duration)>) -> Timetable<Chore> {
        let entry = |(chore, name, interval)| Entry { chore, name, interval, due: Instant::now() + interval };
        Timetable(chores.into_iter().map(entry).collect())
    }

    /// Always waits for a tick of the timer, in which whatever shares the thread or the database has its turn.
    pub async fn next(&self) -> Option<Chore> {
        let Entry { chore, due, .. } = *self.0.iter().min_by_key(|entry| entry.due)?;
        tokio::time::sleep_until(due.max(Instant::now() + TICK)).await;
        Some(chore)
    }

    pub fn ended(&mut self, chore: Chore, result: Result<Rest>) {
        let Some(entry) = self.0.iter_mut().find(|entry| entry.chore == chore) else { return };
        let rest = match result {
            Ok(Rest::None) => TICK,
            Ok(Rest::Usual) => entry.interval,
            Ok(Rest::For(rest)) => rest,
            Err(error) => {
                tracing::warn!(%error, "could not {}", entry.name);
                AFTER_ERROR + entry.interval
            }
        };
        entry.due = Instant::now() + rest;
    }
}

/// Rests for as long as the step took, so that a long job leaves the database to publishing half of the time.
pub async fn gently<T>(step: impl Future<Output = T>) -> T {
    let started = Instant::now();
    let result = step.await;
    tokio::time::sleep(started.elapsed()).await;
    result
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::store::sql::StoreError;

    const INTERVAL: Duration = Duration::from_secs(10);

    /// The first steps of two chores, with their seconds, if those of `a` come to these results and then to `Usual`.
    async fn steps_of(results: Vec<Result<Rest>>) -> String {
        let (start, mut results, mut steps) = (Instant::now(), results.into_iter(), Vec::new());
        let mut timetable = Timetable::new([('a', "a", INTERVAL), ('b', "b", INTERVAL)]);
        while let Some(chore) = timetable.next().await.filter(|_| steps.len() < 6) {
            steps.push(format!("{chore}{}", start.elapsed().as_secs()));
            let result = if chore == 'a' { results.next() } else { None };
            timetable.ended(chore, result.unwrap_or(Ok(Rest::Usual)));
        }
        steps.join(" ")
    }

    #[tokio::test(start_paused = true)]
    async fn a_chore_with_more_to_do_goes_on_after_the_others_that_are_due() {
        assert_eq!(steps_of(vec![Ok(Rest::None), Ok(Rest::None)]).await, "a10 b10 a10 a10 b20 a20");
    }

    #[tokio::test(start_paused = true)]
    async fn an_error_or_a_rest_delays_only_its_own_chore() {
        let results = vec![Err(StoreError::Setup("away".into())), Ok(Rest::For(3 * INTERVAL))];
        assert_eq!(steps_of(results).await, "a10 b10 b20 a22 b30 b40");
    }

    #[tokio::test(start_paused = true)]
    async fn a_gentle_step_rests_as_long_as_it_took() {
        let start = Instant::now();
        gently(tokio::time::sleep(INTERVAL)).await;
        assert_eq!(start.elapsed(), 2 * INTERVAL);
    }
}
