//! Instants as they are stored (Unix milliseconds) and shown (RFC 3339).

use std::borrow::Cow;
use std::fmt;
use std::ops::{Add, Sub};
use std::str::FromStr;
use std::time::Duration;

use chrono::{DateTime, Datelike, FixedOffset, NaiveDate, NaiveDateTime, SecondsFormat};
use serde::{Deserialize, Deserializer, Serialize, Serializer, de};
use utoipa::openapi::{KnownFormat, ObjectBuilder, RefOr, Schema, SchemaFormat, Type};

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Time(pub i64);

impl Time {
    /// How long after `earlier` this is; zero if it is not after it.
    pub fn since(self, earlier: Time) -> Duration {
        Duration::from_millis(self.0.saturating_sub(earlier.0).max(0).unsigned_abs())
    }
}

fn millis(duration: Duration) -> i64 {
    i64::try_from(duration.as_millis()).unwrap_or(i64::MAX)
}

impl Add<Duration> for Time {
    type Output = Time;

    fn add(self, duration: Duration) -> Time {
        Time(self.0.saturating_add(millis(duration)))
    }
}

impl Sub<Duration> for Time {
    type Output = Time;

    fn sub(self, duration: Duration) -> Time {
        Time(self.0.saturating_sub(millis(duration)))
    }
}

impl fmt::Display for Time {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let time = DateTime::from_timestamp_millis(self.0).unwrap_or_default();
        formatter.write_str(&time.to_rfc3339_opts(SecondsFormat::Millis, true))
    }
}

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum TimeError {
    #[error("is a date with no time; add the time and its offset, as in {0}T00:00:00Z")]
    DateOnly(NaiveDate),
    #[error("has no time zone; add Z for UTC, or an offset such as +03:00")]
    NoZone,
    #[error("must be an RFC 3339 time such as 2030-01-31T12:00:00Z, in the years 1 to 9999")]
    Malformed,
}

impl FromStr for Time {
    type Err = TimeError;

    fn from_str(text: &str) -> Result<Time, TimeError> {
        let text = text.trim();
        let parsed = DateTime::parse_from_rfc3339(text).ok().or_else(|| other_spelling(text));
        if let Some(time) = parsed.filter(|time| (1..=9999).contains(&time.to_utc().year())) {
            return Ok(Time(time.timestamp_millis()));
        }
        if let Ok(date) = text.parse::<NaiveDate>() {
            return Err(TimeError::DateOnly(date));
        }
        match text.replacen(' ', "T", 1).parse::<NaiveDateTime>() {
            Ok(_) => Err(TimeError::NoZone),
            Err(_) => Err(TimeError::Malformed),
        }
    }
}

/// ISO 8601 with an offset, as strftime, Java, Ruby and PostgreSQL write it.
fn other_spelling(text: &str) -> Option<DateTime<FixedOffset>> {
    // Java adds the zone's name after the offset.
    let text = text.strip_suffix(']').and_then(|text| text.split_once('[')).map_or(text, |(time, _)| time);
    let mut text = text.to_ascii_uppercase().replace(',', ".").replace("UTC", "Z");
    if text.as_bytes().get(10) == Some(&b' ') {
        text.replace_range(10..11, "T");
    }
    // An unescaped `+` in a query string arrives as a space.
    if let Some((time, offset)) = text.rsplit_once(' ') {
        let sign = if offset.starts_with(|first: char| first.is_ascii_digit()) { "+" } else { "" };
        text = format!("{}{sign}{offset}", time.trim_end());
    }
    let forms = ["%Y-%m-%dT%H:%M:%S%.f%#z", "%Y-%m-%dT%H:%M%#z", "%Y%m%dT%H%M%S%.f%#z"];
    // A shorter year would be taken as it stands.
    let has_whole_year = text.bytes().take_while(u8::is_ascii_digit).count() >= 4;
    forms.into_iter().find_map(|form| DateTime::parse_from_str(&text, form).ok()).filter(|_| has_whole_year)
}

impl Serialize for Time {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}

impl<'de> Deserialize<'de> for Time {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Time, D::Error> {
        Cow::<str>::deserialize(deserializer)?.parse().map_err(de::Error::custom)
    }
}

impl utoipa::PartialSchema for Time {
    fn schema() -> RefOr<Schema> {
        let format = SchemaFormat::KnownFormat(KnownFormat::DateTime);
        ObjectBuilder::new().schema_type(Type::String).format(Some(format)).examples(["2030-01-31T12:00:00Z"]).into()
    }
}

impl utoipa::ToSchema for Time {}

/// From `since`, inclusive, to `until`, exclusive.
#[derive(Debug, Clone, Copy, Default)]
pub struct Period {
    pub since: Option<Time>,
    pub until: Option<Time>,
}

/// The units of a wait, in seconds.
pub const UNITS: [(u64, &str); 4] = [(86_400, "d"), (3600, "h"), (60, "m"), (1, "s")];

/// Reads `90`, `90s` or `1m 30s`.
pub fn parse_seconds(text: &str) -> Option<u32> {
    let text = text.trim().to_ascii_lowercase();
    if let Ok(seconds) = text.parse() {
        return Some(seconds);
    }
    let (mut total, mut larger) = (0, u64::MAX);
    for part in text.split_inclusive(char::is_alphabetic) {
        let (size, count) = UNITS.iter().find_map(|(size, unit)| Some((*size, part.strip_suffix(unit)?)))?;
        // `1m 5m` is two waits that lack their comma.
        if size >= std::mem::replace(&mut larger, size) {
            return None;
        }
        total += size * u64::from(count.trim().parse::<u32>().ok()?);
    }
    total.try_into().ok().filter(|_| !text.is_empty())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_spelling_of_an_instant_gives_the_same_time() {
        for text in [
            "2030-01-31T12:00:00Z",
            " 2030-01-31 12:00:00z",
            "2030-01-31T15:00:00+03:00",
            "2030-01-31T15:00:00 03:00",
            "2030-01-31T17:30:00+0530",
            "2030-01-31T17:30:00 0530",
            "2030-01-31 17:30:00 +0530",
            "2030-01-31 09:00:00-03",
            "2030-01-31T12:00Z",
            "2030-01-31 12:00:00 UTC",
            "2030-01-31T17:30+05:30[Asia/Kolkata]",
            "2030-01-31T12:00:00,000Z",
            "20300131T120000Z",
        ] {
            assert_eq!(text.parse::<Time>().unwrap().to_string(), "2030-01-31T12:00:00.000Z", "{text}");
        }
    }

    #[test]
    fn an_ambiguous_time_is_refused_with_its_cause() {
        assert!(matches!("2030-01-31".parse::<Time>(), Err(TimeError::DateOnly(_))));
        assert_eq!("2030-01-31 12:00:00".parse::<Time>(), Err(TimeError::NoZone));
        assert_eq!("30-01-31T12:00:00+0530".parse::<Time>(), Err(TimeError::Malformed));
        assert_eq!("9999-12-31T23:59:59-05:00".parse::<Time>(), Err(TimeError::Malformed));
    }
}
