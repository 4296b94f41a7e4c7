//! Ways to make payhook's surroundings go wrong, all confined to a test's own processes, files and sockets.

mod patroni;
mod pooler;
mod relay;
mod small_disk;
mod wrong_clock;

use std::path::Path;
use std::process::Command;

pub use patroni::Patroni;
pub use pooler::Pooler;
pub use relay::Relay;
pub use small_disk::SmallDisk;
pub use wrong_clock::WrongClock;

use crate::support::*;

/// Events with no fields of their own.
pub fn plain_events(count: usize) -> impl Iterator<Item = Value> {
    std::iter::repeat_n(json!({}), count)
}

pub async fn wait_until_drained(site: &Site) {
    let mut sql = site.sql().await;
    eventually("the queue to empty", async || match sql.count("delivery_queue").await {
        0 => Ok(()),
        waiting => Err(waiting),
    })
    .await;
}

/// Publishes an event that nobody takes, until it is accepted.
pub async fn wait_until_accepting(api: &Api) {
    eventually("a publish to be accepted", async || {
        let reply = api.post("events", Api::event(json!({"merchantId": "nobody"}))).await;
        if reply.status == 202 { Ok(()) } else { Err(reply.text) }
    })
    .await;
}

#[track_caller]
pub fn assert_try_later(reply: &Reply) {
    reply.expect(503);
    assert!(reply.header("retry-after").is_some(), "{reply:?}");
}

/// SIGSTOP, at a moment when the process does not have SQLite's one write lock, which nobody could take from it.
pub async fn freeze_between_writes(site: &Site, process: &Process) {
    if site.is_postgres() {
        return process.signal(Signal::SIGSTOP);
    }
    let mut sql = site.sql().await;
    sql.execute("BEGIN IMMEDIATE").await;
    process.signal(Signal::SIGSTOP);
    // The signal takes a moment to reach every thread.
    eventually("the process to stop", async || {
        let mut threads = std::fs::read_dir(format!("/proc/{}/task", process.pid())).into_iter().flatten().flatten();
        threads.all(|thread| {
            std::fs::read_to_string(thread.path().join("stat")).map_or(true, |stat| stat.contains(") T "))
        })
    })
    .await;
    sql.execute("COMMIT").await;
}

/// Changes a soft limit of a running process: `set_limit(prlimit, process, "fsize", "0")`.
pub fn set_limit(prlimit: &Path, process: &Process, resource: &str, value: &str) {
    let arguments = [format!("--pid={}", process.pid()), format!("--{resource}={value}:")];
    assert!(Command::new(prlimit).args(arguments).status().unwrap().success());
}

/// Makes the database refuse, with a constraint error, each new row of `table` that meets a condition on `NEW`.
pub async fn refuse_rows(site: &Site, table: &str, condition: &str) {
    let trigger = format!("CREATE TRIGGER refuse BEFORE INSERT ON {table} FOR EACH ROW WHEN ({condition})");
    let script = if site.is_postgres() {
        let function = "CREATE FUNCTION refuse() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN RAISE 'refused'; END $$";
        format!("{function}; {trigger} EXECUTE FUNCTION refuse()")
    } else {
        format!("{trigger} BEGIN SELECT RAISE(ABORT, 'refused'); END")
    };
    site.sql().await.execute(&script).await;
}

/// Keeps payhook from storing events until the connection is dropped or commits.
pub async fn block_publishing(site: &Site) -> Sql {
    let mut sql = site.sql().await;
    sql.execute(if site.is_postgres() { "BEGIN; LOCK events IN EXCLUSIVE MODE" } else { "BEGIN IMMEDIATE" }).await;
    sql
}
