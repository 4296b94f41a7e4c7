//! Prometheus metrics. No label takes a value from a user, so the number of series is bounded.

use std::time::Duration;

use prometheus_client::encoding::text::{encode_eof, encode_registry};
use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::ConstGauge;
use prometheus_client::metrics::histogram::Histogram;
use prometheus_client::registry::Registry;

use crate::domain::history::delivery::ErrorKind;
use crate::domain::operator::overview::Overview;
use crate::domain::publish::accepted::Accepted;
use crate::domain::queue::sending::{Outcome, Verdict};

const SECONDS: [f64; 14] = [0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 2.5, 5.0, 10.0, 60.0];

type Label = [(&'static str, &'static str); 1];

/// What one process has done since it started.
pub struct Metrics {
    registry: Registry,
    events: Counter,
    postponed: Counter,
    dropped_log_lines: Counter,
    attempts: Family<Label, Counter>,
    attempt_seconds: Histogram,
    finished: Family<Label, Counter>,
    requests: Family<[(&'static str, String); 3], Counter>,
    publish_seconds: Histogram,
    mails: Family<Label, Counter>,
    polls: Family<Label, Counter>,
}

impl Metrics {
    pub(crate) fn new() -> Metrics {
        let mut metrics = Metrics {
            registry: Registry::with_prefix("payhook"),
            events: Counter::default(),
            postponed: Counter::default(),
            dropped_log_lines: Counter::default(),
            attempts: Family::default(),
            attempt_seconds: Histogram::new(SECONDS),
            finished: Family::default(),
            requests: Family::default(),
            publish_seconds: Histogram::new(SECONDS),
            mails: Family::default(),
            polls: Family::default(),
        };
        let Metrics { registry, events, attempts, attempt_seconds, finished, requests, publish_seconds, .. } =
            &mut metrics;
        registry.register("events_accepted", "New events from the API, the outbox and sources", events.clone());
        registry.register("attempts", "Recorded attempts, by success or kind of error", attempts.clone());
        registry.register("attempt_duration_seconds", "How long attempts took", attempt_seconds.clone());
        registry.register("deliveries_finished", "Deliveries that had their last attempt", finished.clone());
        registry.register("http_requests", "Requests answered", requests.clone());
        registry.register("publish_duration_seconds", "How long publishes took to answer", publish_seconds.clone());
        // A series that first appears at 1 shows no increase.
        for outcome in ErrorKind::ALL.iter().map(|kind| kind.as_str()).chain(["succeeded"]) {
            attempts.get_or_create(&[("outcome", outcome)]).inc_by(0);
        }
        for status in ["succeeded", "failed"] {
            finished.get_or_create(&[("status", status)]).inc_by(0);
        }
        let Metrics { registry, postponed, dropped_log_lines, mails, polls, .. } = &mut metrics;
        registry.register(
            "dispatcher_polls",
            "A dispatcher's looks at the database, by whether it had caught up",
            polls.clone(),
        );
        for state in ["busy", "caught_up"] {
            polls.get_or_create(&[("state", state)]).inc_by(0);
        }
        registry.register("mail_attempts", "Tries at sending mail to a merchant", mails.clone());
        for outcome in ["sent", "failed", "refused"] {
            mails.get_or_create(&[("outcome", outcome)]).inc_by(0);
        }
        registry.register(
            "deliveries_postponed",
            "Sends put off for a fault of this node or its proxy",
            postponed.clone(),
        );
        registry.register(
            "log_lines_dropped",
            "Log lines that their reader was too slow for",
            dropped_log_lines.clone(),
        );
        metrics
    }

    pub(crate) fn count_postponed(&self) {
        self.postponed.inc();
    }

    pub(crate) fn count_mail(&self, outcome: &'static str) {
        self.mails.get_or_create(&[("outcome", outcome)]).inc();
    }

    pub fn count_poll(&self, has_caught_up: bool) {
        self.polls.get_or_create(&[("state", if has_caught_up { "caught_up" } else { "busy" })]).inc();
    }

    pub fn count_dropped_log_lines(&self, count: u64) {
        self.dropped_log_lines.inc_by(count);
    }

    pub(crate) fn count_accepted(&self, events: &[Accepted]) {
        self.events.inc_by(events.iter().filter(|event| !event.repeated).count() as u64);
    }

    pub fn count_attempts(&self, outcomes: &[Outcome]) {
        for Outcome { attempt, verdict, .. } in outcomes.iter().filter(|it| it.verdict.is_of_attempt()) {
            self.attempts
                .get_or_create(&[("outcome", attempt.error_kind.map_or("succeeded", ErrorKind::as_str))])
                .inc();
            self.attempt_seconds.observe(f64::from(attempt.duration_ms) / 1000.0);
            let status = match verdict {
                Verdict::Succeeded => "succeeded",
                Verdict::Failed | Verdict::Gone => "failed",
                _ => continue,
            };
            self.finished.get_or_create(&[("status", status)]).inc();
        }
    }

    /// `method` and `route` must come from fixed sets.
    pub fn count_request(&self, method: &str, route: &str, status: &str) {
        let labels = [("method", method.to_owned()), ("route", route.to_owned()), ("status", status.to_owned())];
        self.requests.get_or_create(&labels).inc();
    }

    pub fn time_publish(&self, took: Duration) {
        self.publish_seconds.observe(took.as_secs_f64());
    }

    /// OpenMetrics text. No `overview` means that the database did not answer.
    pub fn encode(&self, overview: Option<&Overview>) -> String {
        let mut shared = Registry::with_prefix("payhook");
        let mut gauge = |name: &str, help: &str, value: i64| shared.register(name, help, ConstGauge::new(value));
        gauge("database_up", "Whether the database answered", overview.is_some().into());
        gauge(
            "database_writable",
            "Whether it takes writes",
            overview.is_some_and(|overview| overview.writable).into(),
        );
        if let Some(overview) = overview {
            gauge("sending_paused", "Whether the operator holds all sending", overview.paused.into());
            gauge("backlog", "Deliveries that wait, due or not", overview.backlog);
            gauge("dispatchers", "Dispatchers that hold a lease", overview.dispatchers);
            gauge("webhooks_failing", "Webhooks that count as failing", overview.failing_webhooks);
            gauge("deliveries_held_by_versions", "Deliveries on which an API version fails", overview.held_by_versions);
            gauge(
                "outbox_rejected_rows",
                "Outbox rows and messages that were set aside",
                overview.rejected_outbox_rows,
            );
            gauge("source_lag", "Messages that wait in the source that is furthest behind", overview.source_lag);
            gauge("sources_failing", "Sources that some process cannot read", overview.failing_sources);
            gauge("erasures_pending", "Merchants that are being erased", overview.erasures);
            gauge("jobs_pending", "Retries, replays, reorderings and erasures that have yet to end", overview.jobs);
            gauge("outbox_rows", "Outbox rows that have yet to become events", overview.outbox_rows);
            gauge("mail_backlog", "Mails to merchants that have yet to be sent", overview.mails);
            for (name, help, age) in [
                ("mail_oldest_seconds", "How long the oldest of them has waited", overview.mail_oldest),
                ("oldest_due_seconds", "How long the oldest due delivery has been due", overview.oldest_due),
                ("outbox_oldest_seconds", "How long the first outbox row has waited", overview.outbox_oldest),
                (
                    "oldest_snapshot_seconds",
                    "How long PostgreSQL's oldest snapshot has been open",
                    overview.oldest_snapshot,
                ),
            ] {
                shared.register(name, help, ConstGauge::new(age.as_secs_f64()));
            }
        }
        let mut text = String::new();
        encode_registry(&mut text, &self.registry)
            .and_then(|()| encode_registry(&mut text, &shared))
            .and_then(|()| encode_eof(&mut text))
            .expect("writing to a String cannot fail");
        text
    }
}
