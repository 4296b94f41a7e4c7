//! The injected clock: real time plus an offset that the test moves forward.

use std::path::PathBuf;
use std::sync::Mutex;
use std::time::Duration;

use chrono::{DateTime, SecondsFormat, TimeDelta, Utc};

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
        replace_file(&self.file, offset.num_milliseconds().to_string().as_bytes());
        // Processes read the file every 10 ms and give no sign that they have.
        tokio::time::sleep(Duration::from_millis(100)).await;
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
