//! The injected clock: real time plus an offset that the test moves forward.

use std::fs;
use std::path::PathBuf;
use std::sync::Mutex;

use chrono::{DateTime, SecondsFormat, TimeDelta, Utc};

use super::eventually;
use super::site::replace_file;

pub struct Clock {
    file: PathBuf,
    offset: Mutex<TimeDelta>,
}

impl Clock {
    pub(super) fn new(file: PathBuf) -> Self {
        Self { file, offset: Mutex::default() }
    }

    pub fn now(&self) -> DateTime<Utc> {
        Utc::now() + *self.offset.lock().unwrap()
    }

    pub async fn advance(&self, by: TimeDelta) {
        let offset = {
            let mut offset = self.offset.lock().unwrap();
            *offset += by.max(TimeDelta::zero());
            *offset
        };
        let offset = offset.num_milliseconds().to_string();
        replace_file(&self.file, offset.as_bytes());
        eventually("every process to take the time", async || self.receipts().all(|taken| taken == offset)).await;
    }

    /// The offset that each running process has taken.
    fn receipts(&self) -> impl Iterator<Item = String> {
        self.file.parent().unwrap().read_dir().unwrap().filter_map(|entry| {
            let path = entry.ok()?.path();
            let pid = path.file_name()?.to_str()?.strip_prefix("clock.")?;
            fs::read_to_string(&path).ok().filter(|_| self.is_followed_by(pid))
        })
    }

    /// In a long run, the id of a process that has ended comes to name another one, or a thread.
    fn is_followed_by(&self, pid: &str) -> bool {
        let read = |name| fs::read_to_string(format!("/proc/{pid}/{name}")).unwrap_or_default();
        let status = read("status");
        status.contains(&format!("Tgid:\t{pid}\n"))
            && !status.contains("State:\tT")
            && read("environ").contains(self.file.to_str().unwrap())
    }

    pub async fn advance_to(&self, time: DateTime<Utc>) {
        self.advance(time - self.now()).await;
    }
}

pub fn seconds(count: i64) -> TimeDelta {
    TimeDelta::seconds(count)
}

pub fn minutes(count: i64) -> TimeDelta {
    TimeDelta::minutes(count)
}

pub fn days(count: i64) -> TimeDelta {
    TimeDelta::days(count)
}

/// With `Z` and not `+00:00`, so that it can stand in a query string.
pub fn rfc3339(time: DateTime<Utc>) -> String {
    time.to_rfc3339_opts(SecondsFormat::Millis, true)
}
