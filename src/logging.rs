//! Logs go to standard error, from a thread of their own. If their reader stalls, lines are dropped and counted.

use std::io::IsTerminal;
use std::sync::OnceLock;
use std::time::Duration;

use payhook_shared::store::Store;
use tracing::level_filters::LevelFilter;
use tracing_appender::non_blocking::{ErrorCounter, NonBlockingBuilder, WorkerGuard};
use tracing_subscriber::filter::Targets;
use tracing_subscriber::layer::SubscriberExt;
use tracing_subscriber::util::SubscriberInitExt;

use crate::settings::{LogFormat, LogSettings};

const WAITING_LINES: usize = 16_384;

static DROPPED: OnceLock<ErrorCounter> = OnceLock::new();

/// Dropping the guard writes what is left, if the reader takes it soon.
pub fn start(settings: &LogSettings) -> WorkerGuard {
    // Below warnings, libraries would log URLs and headers. The driver's warnings quote passwords.
    let filter = Targets::new()
        .with_target("payhook", settings.log_level)
        .with_target("sqlx", LevelFilter::OFF)
        .with_default(settings.log_level.min(LevelFilter::WARN));
    let (writer, guard) = NonBlockingBuilder::default().buffered_lines_limit(WAITING_LINES).finish(std::io::stderr());
    DROPPED.get_or_init(|| writer.error_counter());
    let (registry, lines) =
        (tracing_subscriber::registry().with(filter), tracing_subscriber::fmt::layer().with_writer(writer));
    match settings.log_format {
        LogFormat::Text => registry.with(lines.with_target(false).with_ansi(std::io::stderr().is_terminal())).init(),
        LogFormat::Json => registry.with(lines.json().flatten_event(true)).init(),
    }
    guard
}

/// Never returns.
pub async fn count_dropped_lines(store: Store) {
    let mut counted = 0;
    loop {
        tokio::time::sleep(Duration::from_secs(1)).await;
        let dropped = DROPPED.get().map_or(0, ErrorCounter::dropped_lines);
        store.metrics().count_dropped_log_lines((dropped - std::mem::replace(&mut counted, dropped)) as u64);
    }
}
