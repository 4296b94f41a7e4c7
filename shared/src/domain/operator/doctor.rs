//! What an installation's state means for its operator. `payhook doctor` and the dashboard's overview both say this.

use std::time::Duration;

use super::overview::Overview;
use crate::domain::publish::source::SourceState;
use crate::domain::webhooks::script;
use crate::domain::webhooks::signing_key::{self, StoredKey};
use crate::provider::Providers;

/// A delivery that has been due this long is being held up, and a snapshot this old is no ordinary query's.
const LATE: Duration = Duration::from_secs(300);

/// Messages in a source.
const FAR_BEHIND: i64 = 10_000;
/// An outbox row is taken within a second.
const STUCK: Duration = Duration::from_secs(60);

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Level {
    Fail,
    Warn,
    Ok,
}

#[derive(Debug, Clone)]
pub struct Finding {
    pub level: Level,
    /// What was looked at.
    pub check: &'static str,
    pub text: String,
    /// Empty if all is well.
    pub fix: String,
}

impl Finding {
    pub fn ok(check: &'static str, text: impl ToString) -> Finding {
        Finding { level: Level::Ok, check, text: text.to_string(), fix: String::new() }
    }

    pub fn warn(check: &'static str, text: impl ToString, fix: &str) -> Finding {
        Finding { level: Level::Warn, fix: fix.to_owned(), ..Finding::ok(check, text) }
    }

    pub fn fail(check: &'static str, text: impl ToString, fix: &str) -> Finding {
        Finding { level: Level::Fail, ..Finding::warn(check, text, fix) }
    }
}

/// In its largest whole unit.
pub(crate) fn span(duration: Duration) -> String {
    let units = [(86_400, "day"), (3600, "hour"), (60, "minute")];
    let (length, name) = units.into_iter().find(|(length, _)| duration.as_secs() >= *length).unwrap_or((1, "second"));
    let count = duration.as_secs() / length;
    format!("{count} {name}{}", if count == 1 { "" } else { "s" })
}

pub(crate) fn of_database(overview: &Overview, write_fault: Option<String>) -> Vec<Finding> {
    let Overview { outbox_rows, outbox_oldest, oldest_snapshot, .. } = *overview;
    let mut findings = Vec::from_iter(write_fault.map(|cause| {
        let fix = "mend that; publishers get a 503 meanwhile, and sending stops";
        Finding::fail("database", format!("it cannot be written: {cause}"), fix)
    }));
    if oldest_snapshot >= LATE {
        findings.push(Finding::warn(
            "snapshot",
            format!("one has been open for {}, so dead rows pile up", span(oldest_snapshot)),
            "end the session with the oldest backend_xmin in pg_stat_activity, or the standby or slot that holds it",
        ));
    }
    if outbox_oldest >= STUCK {
        findings.push(Finding::fail(
            "outbox",
            format!("it is not being drained: {outbox_rows} waiting, the first for {}", span(outbox_oldest)),
            "start a payhook process on this database; if one runs, its log says what stops it",
        ));
    }
    findings
}

/// `troubles` are what keeps dispatchers from sending.
pub(crate) fn of_sending(overview: &Overview, troubles: &[String]) -> Vec<Finding> {
    let Overview { backlog, oldest_due, dispatchers, failing_webhooks, rejected_outbox_rows, .. } = *overview;
    let start = "start `payhook serve` or `payhook dispatcher`";
    let mut findings = vec![match (dispatchers, backlog) {
        (0, 0) => Finding::warn("dispatchers", "none is running", start),
        (0, _) => Finding::fail("dispatchers", "none is running, and deliveries wait", start),
        _ => Finding::ok("dispatchers", format!("{dispatchers} running")),
    }];
    if overview.paused {
        findings.push(Finding::warn(
            "sending",
            "it is paused, and deliveries wait",
            "run `payhook resume` once it is safe",
        ));
    }
    findings.extend(troubles.iter().map(|trouble| {
        let fix = "mend that; deliveries wait meanwhile, and use no attempt";
        Finding::fail("dispatchers", format!("one cannot send: {trouble}"), fix)
    }));
    findings.push(match oldest_due < LATE || overview.paused {
        true => Finding::ok("backlog", format!("{backlog} waiting")),
        false => Finding::warn(
            "backlog",
            format!("{backlog} waiting, and the oldest has been due for {}", span(oldest_due)),
            "look in the dashboard for a slow or rate-limited webhook; if there is none, add a dispatcher",
        ),
    });
    if failing_webhooks > 0 {
        let fix = "the dashboard shows each one's error";
        findings.push(Finding::warn("webhooks", format!("{failing_webhooks} failing"), fix));
    }
    if rejected_outbox_rows > 0 {
        let fix = "see why at GET /api/v1/outbox/rejected, then publish each again or delete it";
        findings.push(Finding::warn("outbox", format!("{rejected_outbox_rows} set aside"), fix));
    }
    findings
}

/// `error` is the last that the oldest mail has met.
pub(crate) fn of_mail(overview: &Overview, error: Option<String>) -> Option<Finding> {
    let waiting = format!("{} waiting, the first for {}", overview.mails, span(overview.mail_oldest));
    match error {
        Some(error) => Some(Finding::warn(
            "mail",
            format!("it cannot be sent: {error}; {waiting}"),
            "mend the mail server or --smtp-url; mail is kept for 7 days",
        )),
        None => (overview.mail_oldest >= LATE).then(|| {
            Finding::warn(
                "mail",
                format!("nothing sends it: {waiting}"),
                "give the processes --smtp-url and --mail-from",
            )
        }),
    }
}

/// `in_use` are the names of the providers that webhooks have.
pub(crate) fn of_providers(providers: &Providers, in_use: &[String], keys: &[StoredKey]) -> Vec<Finding> {
    let missing = Vec::from_iter(in_use.iter().filter(|name| providers.get(name).is_none()).map(String::as_str));
    let mut findings = vec![match missing.is_empty() {
        true => {
            Finding::ok("providers", format!("{} are loaded, and no webhook needs another", providers.iter().count()))
        }
        false => Finding::fail(
            "providers",
            format!("webhooks use providers that are not loaded: {}", missing.join(", ")),
            "put their files in --providers-dir on every node",
        ),
    }];
    findings.extend(in_use.iter().filter_map(|name| {
        let lack = signing_key::lack(providers.get(name)?, keys)?;
        Some(Finding::fail("providers", format!("{name} cannot sign: {lack}"), "do so; its deliveries wait meanwhile"))
    }));
    if !keys.is_empty() {
        let text = "each has a twin that signs test data; receivers find those at /.well-known/jwks-test.json";
        findings.push(Finding::ok("signing keys", text));
    }
    findings
}

pub(crate) fn of_archive(error: String) -> Finding {
    let fix = "mend the store, its credentials or --archive-url; it is tried again by itself";
    Finding::fail("archive", format!("a file cannot be stored, so nothing is pruned: {error}"), fix)
}

/// `error` is that of one of the `count` deliveries.
pub(crate) fn of_api_versions(count: i64, error: &str) -> Finding {
    let fix = "a delivery's page has the error; mend the script, and they go out within a minute";
    Finding::fail("API versions", format!("{count} held, as {}", script::plain_error(error)), fix)
}

pub(crate) fn of_source(SourceState { name, lag, error }: SourceState) -> Finding {
    match error {
        Some(error) => {
            let fix = "mend the source or --source; it is tried again by itself, and its messages wait";
            Finding::fail("source", format!("{name} cannot be read: {error}"), fix)
        }
        None if lag >= FAR_BEHIND => Finding::warn(
            "source",
            format!("{name} has {lag} waiting"),
            "see that this falls; if not, the database is too slow for it",
        ),
        None => Finding::ok("source", format!("{name} has {lag} waiting")),
    }
}
