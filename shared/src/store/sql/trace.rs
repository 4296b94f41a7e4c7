//! At the log level `trace`, each statement, bulk insert and commit is logged.

use tracing::Span;

pub(super) fn statement(sql: &str) {
    tracing::trace!(start = sql.split_whitespace().take(6).collect::<Vec<_>>().join(" "), "ran a statement");
}

pub(super) fn rows(table: &str, rows: usize) {
    tracing::trace!(table, rows, "inserted rows");
}

pub(super) fn commit() {
    tracing::trace!("committed");
}

/// Gathers the lines of one piece of work.
pub(crate) fn work(name: &'static str) -> Span {
    tracing::trace_span!("work", work = name, run = rand::random::<u32>())
}
