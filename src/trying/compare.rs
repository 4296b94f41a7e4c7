//! `payhook providers compare`: holds a provider file to what the old sender really sent.

use std::collections::BTreeMap;
use std::io::Write;
use std::path::PathBuf;

use anyhow::{Context, Result, bail, ensure};
use http::{HeaderMap, HeaderName, HeaderValue};
use payhook_shared::clock::Clock;
use payhook_shared::event::EventInput;
use payhook_shared::json;
use payhook_shared::provider::{Message, Provider, Received, Recipient};
use secrecy::{ExposeSecret, SecretString};
use serde::Deserialize;
use serde_json::Value;

use super::report::printable;
use super::{ProviderChoice, read_text};

/// Beyond so many, records that differ are only counted.
const MOST_SHOWN: usize = 50;

#[derive(clap::Args)]
pub struct Options {
    /// A provider file, or a provider's name
    file: PathBuf,
    /// JSON Lines of {event, secret, url, request: {headers, body}}
    records: PathBuf,
    /// A folder of your own provider files
    #[arg(long, env = "PAYHOOK_PROVIDERS_DIR", value_name = "DIR")]
    providers_dir: Option<PathBuf>,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct Record<'a> {
    #[serde(borrow)]
    event: EventInput<'a>,
    secret: Option<SecretString>,
    url: String,
    #[serde(default)]
    values: BTreeMap<String, String>,
    public_key: Option<String>,
    request: Request,
}

#[derive(Deserialize)]
struct Request {
    /// With what the sender added to the query.
    url: Option<String>,
    #[serde(default)]
    headers: BTreeMap<String, Value>,
    #[serde(default)]
    body: Value,
}

pub fn run(Options { file, records, providers_dir }: Options) -> Result<()> {
    let provider = ProviderChoice { provider: None, providers_dir }.load_file_or_name(&file)?;
    let (text, mut output, mut all, mut differing) = (read_text(&records)?, std::io::stdout(), 0, 0);
    for (number, line) in (1..).zip(text.lines()).filter(|(_, line)| !line.trim().is_empty()) {
        let differences = compare(&provider, line).unwrap_or_else(|error| vec![format!("{error:#}")]);
        (all, differing) = (all + 1, differing + usize::from(!differences.is_empty()));
        for difference in differences.iter().filter(|_| differing <= MOST_SHOWN) {
            writeln!(output, "line {number}: {}", printable(difference))?;
        }
    }
    ensure!(all > 0, "{} holds no record", records.display());
    ensure!(differing == 0, "{differing} of {all} requests differ");
    Ok(writeln!(output, "All {all} requests are the same, times, nonces and ids aside.")?)
}

fn compare(provider: &Provider, line: &str) -> Result<Vec<String>> {
    let Record { event, secret, url, values, public_key, request } =
        serde_json::from_str(line).context("it is not a record of {event, secret, url, request: {headers, body}}")?;
    ensure!(secret.is_some() || !provider.uses_secret(), "it has no `secret`");
    ensure!(event.data.get().starts_with('{'), "`event.data` must be a JSON object");
    let body = match &request.body {
        Value::String(body) => body.as_str(),
        Value::Null => "",
        _ => bail!("`request.body` must be a string with the bytes that were sent, and not parsed JSON"),
    };
    let secret = provider.signing_key(secret.unwrap_or_else(|| provider.generate_secret()).expose_secret())?;
    let (now, values) = (Clock::default().now(), Vec::from_iter(values));
    let message = Message {
        merchant_id: event.merchant_id.as_deref().unwrap_or_default(),
        event_id: event.id.as_deref().unwrap_or("evt_1"),
        event_type: &event.event_type,
        created_ms: event.occurred_at.unwrap_or(now).0,
        livemode: event.livemode.unwrap_or(true),
        data: &json::minify(event.data.get(), usize::MAX)?,
        test: false,
        webhook_id: uuid::Uuid::nil(),
        delivery_id: uuid::Uuid::nil(),
        failed_attempts: 0,
        now_ms: now.0,
        api_version: None,
        on_behalf_of: None,
        ordering_key: event.ordering_key.as_deref(),
    };
    // As a webhook would have it stored.
    let tidied = url::Url::parse(&url).context("`url` is not a URL")?;
    let to = Recipient { url: if provider.keeps_url_as_typed() { &url } else { tidied.as_str() }, values: &values };
    let recorded = Received {
        url: Some(request.url.as_deref().unwrap_or(&url)),
        headers: &headers(&request.headers)?,
        body,
        secret: Some(&secret),
        values: &values,
        public_key: public_key.as_deref(),
    };
    Ok(provider.compare(&message, to, &secret, recorded)?)
}

/// Some languages log each value as a list, and a length as a number.
fn headers(given: &BTreeMap<String, Value>) -> Result<HeaderMap> {
    let mut headers = HeaderMap::new();
    for (name, value) in given {
        let value = value.get(0).unwrap_or(value);
        let text = value.as_str().map_or_else(|| value.to_string(), str::to_owned);
        let header = HeaderName::try_from(name.trim()).ok().zip(HeaderValue::try_from(text.trim()).ok());
        let (name, value) = header.with_context(|| format!("`{name}` in `request.headers` is not a header"))?;
        headers.try_insert(name, value).context("`request.headers` holds too many")?;
    }
    Ok(headers)
}
