//! Retry schedules: waits, and stages that stand for many.

use serde::Deserialize;
use serde_json::Value;

use crate::base::time;

pub(super) const MAX_WAIT_SECONDS: u32 = 30 * 24 * 60 * 60;
const MAX_WAITS: usize = 1000;

#[derive(Debug, Deserialize)]
#[serde(try_from = "Vec<Value>")]
pub(super) struct Schedule(pub Vec<u32>);

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Stage {
    every: Value,
    /// Each wait is this many times the one before.
    factor: Option<f64>,
    at_most: Option<Value>,
    times: Option<usize>,
    /// The stage's own length.
    #[serde(rename = "for")]
    lasts: Option<Value>,
    /// Counted from the first attempt.
    until: Option<Value>,
}

impl TryFrom<Vec<Value>> for Schedule {
    type Error = String;

    fn try_from(items: Vec<Value>) -> Result<Schedule, String> {
        let mut waits = Vec::new();
        for item in items {
            match item {
                Value::Object(_) => Stage::deserialize(item).map_err(|error| error.to_string())?.add_to(&mut waits)?,
                wait => waits.push(seconds(&wait)?),
            }
            if waits.len() > MAX_WAITS || waits.iter().any(|wait| *wait > MAX_WAIT_SECONDS) {
                return Err(format!("a schedule may come to {MAX_WAITS} waits, each at most 30 days"));
            }
        }
        Ok(Schedule(waits))
    }
}

fn seconds(wait: &Value) -> Result<u32, String> {
    let seconds = wait.as_str().map_or_else(|| u32::try_from(wait.as_u64()?).ok(), time::parse_seconds);
    seconds.ok_or_else(|| {
        format!("{wait} is not a wait; write seconds, or a text such as \"90s\", \"5m\", \"2h\" or \"3d\"")
    })
}

impl Stage {
    fn add_to(self, waits: &mut Vec<u32>) -> Result<(), String> {
        let (before, factor) = (waits.len(), self.factor.unwrap_or(1.0));
        let mut total: u64 = waits.iter().copied().map(u64::from).sum();
        let (times, end) = match (self.times, &self.lasts, &self.until) {
            (Some(times), None, None) => (times, u64::MAX),
            (None, Some(lasts), None) => (usize::MAX, total + u64::from(seconds(lasts)?)),
            (None, None, Some(until)) => (usize::MAX, seconds(until)?.into()),
            _ => return Err("a stage needs one of `times`, `for` and `until`".to_owned()),
        };
        if !(1.0..=1000.0).contains(&factor) {
            return Err("a stage's `factor` must be 1 to 1000".to_owned());
        }
        let (mut exact, longest) =
            (f64::from(seconds(&self.every)?), self.at_most.as_ref().map_or(Ok(u32::MAX), seconds)?);
        for _ in 0..times.min(MAX_WAITS + 1) {
            let wait = (exact.round() as u32).min(longest);
            (total, exact) = (total + u64::from(wait), exact * factor);
            if total > end {
                break;
            }
            waits.push(wait);
        }
        if waits.len() == before { Err("a stage ends before its first wait".to_owned()) } else { Ok(()) }
    }
}
