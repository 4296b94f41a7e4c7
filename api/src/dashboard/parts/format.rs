//! Times, durations, counts and sentences as people read them.

use askama::Template;
use askama::filters::HtmlSafe;
use chrono::{DateTime, Datelike, Utc};
use payhook_shared::time::Time;
use payhook_shared::time::UNITS;
use payhook_shared::webhook::Webhook;
use uuid::Uuid;

use crate::ops::stats::Pulse;

pub fn utc(time: Time) -> DateTime<Utc> {
    DateTime::from_timestamp_millis(time.0).unwrap_or_default()
}

#[derive(Template)]
#[template(ext = "html", source = r#"<time datetime="{{ time }}">{{ text }}</time>"#)]
pub struct Moment {
    time: Time,
    text: String,
}

impl HtmlSafe for Moment {}

impl Moment {
    pub fn absolute(time: Time, now: Time) -> Moment {
        let form = if utc(time).year() == utc(now).year() { "%b %-d, %H:%M:%S" } else { "%b %-d %Y, %H:%M:%S" };
        Moment { time, text: utc(time).format(form).to_string() }
    }

    pub fn relative(time: Time, now: Time) -> Moment {
        let text = match (time.0 - now.0) / 1000 {
            0 => "now".to_owned(),
            ahead @ 1.. => format!("in {}", roughly(ahead.unsigned_abs())),
            behind => format!("{} ago", roughly(behind.unsigned_abs())),
        };
        Moment { time, text }
    }
}

fn parts(seconds: u64) -> Vec<String> {
    let mut rest = seconds;
    let parts = UNITS.iter().filter_map(|(size, unit)| {
        let count = rest / size;
        rest %= size;
        (count > 0).then(|| format!("{count}{unit}"))
    });
    if seconds == 0 { vec!["0s".to_owned()] } else { parts.collect() }
}

/// As `1h 21m`, which `payhook_shared::time::parse_seconds` reads back.
pub fn wait(seconds: u64) -> String {
    parts(seconds).join(" ")
}

/// In one unit, or in two from an hour on.
pub fn roughly(seconds: u64) -> String {
    let step = match seconds {
        ..60 => 1,
        60..86_400 => 60,
        _ => 3600,
    };
    wait(seconds - seconds % step)
}

pub fn waits(schedule: &[u32]) -> Vec<String> {
    schedule.iter().map(|seconds| wait((*seconds).into())).collect()
}

/// As `waits`, with a long run of one wait as `1h × 72`.
pub fn runs(schedule: &[u32]) -> Vec<String> {
    let shown = |run: &[u32]| {
        if run.len() > 6 { vec![format!("{} × {}", wait(run[0].into()), run.len())] } else { waits(run) }
    };
    schedule.chunk_by(|a, b| a == b).flat_map(shown).collect()
}

pub fn schedule_summary(schedule: &[u32]) -> String {
    let total = schedule.iter().copied().map(u64::from).sum();
    match schedule.len() {
        0 => "One attempt, no retry".to_owned(),
        retries => format!("{} attempts over {}", retries + 1, roughly(total)),
    }
}

pub fn millis(millis: &(impl Copy + Into<i64>)) -> String {
    match (*millis).into() {
        millis @ ..1000 => format!("{millis} ms"),
        millis => format!("{} s", (millis as f64 / 100.0).round() / 10.0),
    }
}

pub fn count(count: &i64) -> String {
    let digits = count.to_string();
    let groups: Vec<_> = digits.as_bytes().rchunks(3).rev().map(String::from_utf8_lossy).collect();
    groups.join(",")
}

pub fn count_of(number: i64, one: &str, many: &str) -> String {
    format!("{} {}", count(&number), if number == 1 { one } else { many })
}

/// Rounds down, so that 100% means no failure at all.
pub fn percent(share: f64) -> String {
    format!("{}%", (share * 1000.0 + 1e-9).floor() / 10.0)
}

/// Rounds up, so that 0% means no failure at all.
pub fn error_rate(pulse: &Pulse) -> String {
    format!("{}%", (1000.0 * pulse.failed_attempts as f64 / pulse.attempts as f64).ceil() / 10.0)
}

pub fn capital(text: &str) -> String {
    let mut letters = text.chars();
    letters.next().into_iter().flat_map(char::to_uppercase).chain(letters).collect()
}

/// A URL as a list shows it.
pub fn short_url(url: &str) -> &str {
    url.strip_prefix("https://").unwrap_or(url)
}

/// What tells a webhook from another with its URL.
pub fn distinction(description: Option<&str>, id: &Uuid) -> String {
    let (id, line) = (id.to_string(), description.and_then(|text| text.lines().next()));
    let words = line.map(|line| line.chars().take(40).chain(", ".chars()).collect::<String>());
    format!("{}…{}", words.unwrap_or_default(), &id[id.len() - 6..])
}

/// A webhook in one line.
pub fn webhook(Webhook { id, settings, .. }: &Webhook) -> String {
    format!("{} ({})", short_url(&settings.url), distinction(settings.description.as_deref(), id))
}

/// One of the API's sentences, with what stands in backticks set as code.
#[derive(Template)]
#[template(
    ext = "html",
    source = "{% for part in text.split('`') %}{% if loop.index % 2 == 0 %}<code>{{ part }}</code>\
              {% else %}{{ part }}{% endif %}{% endfor %}"
)]
pub struct Prose {
    text: String,
}

impl HtmlSafe for Prose {}

pub fn prose(text: &str) -> Prose {
    Prose { text: text.to_owned() }
}

pub fn sentence(text: &str) -> Prose {
    Prose { text: capital(text) + if text.ends_with('.') { "" } else { "." } }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_wait_reads_back_as_it_is_shown() {
        for seconds in [0, 1, 59, 60, 61, 3600, 4860, 131_220, 2_592_000] {
            assert_eq!(payhook_shared::time::parse_seconds(&wait(seconds.into())), Some(seconds));
        }
        assert_eq!(["90", " 1M30S ", "1 m 30 s"].map(payhook_shared::time::parse_seconds), [Some(90); 3]);
        assert_eq!(
            ["", "1.5h", "-1", "5ms", "1m 5m", "60 120", "m", "99999999d"].map(payhook_shared::time::parse_seconds),
            [None; 8]
        );
    }

    #[test]
    fn a_rate_short_of_all_is_never_shown_as_all() {
        assert_eq!([1.0, 0.999_99, 0.57, 0.0].map(percent), ["100%", "99.9%", "57%", "0%"]);
    }
}
