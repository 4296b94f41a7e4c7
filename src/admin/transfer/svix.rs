//! `payhook import --from-svix`: reads another server through Svix's API, and changes nothing there.

use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use payhook_api::{Console, ImportMode};
use reqwest::StatusCode;
use secrecy::{ExposeSecret, SecretString};
use serde_json::Value;
use url::Url;

use super::tally::Tally;
use crate::output::print;
use crate::settings::ServerSettings;
use crate::trying::printable;

const TRIES: u32 = 5;

pub struct Source {
    url: Url,
    token: SecretString,
    http: reqwest::Client,
}

impl Source {
    pub fn new(url: &str, token: Option<SecretString>, settings: &ServerSettings) -> Result<Source> {
        let url = Url::parse(url.trim())
            .ok()
            .filter(|url| matches!(url.scheme(), "http" | "https") && url.username().is_empty());
        let url = url.context(
            "--from-svix must be a URL such as https://api.eu.svix.com, with the token in PAYHOOK_SVIX_TOKEN",
        )?;
        let token = token.or_else(|| std::env::var("SVIX_AUTH_TOKEN").ok().map(Into::into));
        let token = token.context("--from-svix needs that server's token, in PAYHOOK_SVIX_TOKEN or --svix-token")?;
        let mut http = crate::http_client::builder(settings.network.ca_file.as_deref())?;
        if let Some(proxy) = settings.egress()?.proxy {
            http = http.proxy(reqwest::Proxy::all(proxy)?);
        }
        Ok(Source { url, token, http: http.build()? })
    }

    /// `None` if it has been deleted meanwhile.
    async fn get(&self, path: &[&str], query: &[(&str, &str)]) -> Result<Option<Value>> {
        let mut url = self.url.clone();
        url.path_segments_mut()
            .ok()
            .context("--from-svix has no host")?
            .pop_if_empty()
            .extend(["api", "v1"])
            .extend(path);
        url.query_pairs_mut().extend_pairs(query);
        let mut tries = 0;
        loop {
            tries += 1;
            let answer = self.http.get(url.clone()).bearer_auth(self.token.expose_secret().trim()).send().await;
            let answer = answer.with_context(|| format!("cannot reach {} (--from-svix)", self.url))?;
            let (status, text) = (answer.status(), answer.text().await?);
            match status {
                StatusCode::OK => {
                    return serde_json::from_str(&text).with_context(|| format!("{url} did not answer with JSON"));
                }
                StatusCode::NOT_FOUND if path.len() > 1 => return Ok(None),
                _ if tries < TRIES && (status == StatusCode::TOO_MANY_REQUESTS || status.is_server_error()) => {
                    tokio::time::sleep(Duration::from_millis(500 << tries)).await;
                }
                _ => bail!("{url} answered {status}: {}", printable(&text.chars().take(300).collect::<String>())),
            }
        }
    }

    async fn list(&self, path: &[&str], query: &[(&str, &str)]) -> Result<Vec<Value>> {
        let (mut all, mut iterator) = (Vec::new(), None::<String>);
        loop {
            let paging =
                [("limit", "250")].into_iter().chain(iterator.as_deref().map(|iterator| ("iterator", iterator)));
            let Some(page) = self.get(path, &Vec::from_iter(paging.chain(query.iter().copied()))).await? else {
                return Ok(all);
            };
            all.extend_from_slice(page["data"].as_array().with_context(|| format!("{} is not Svix's API", self.url))?);
            let next = page["iterator"].as_str().map(str::to_owned);
            if page["done"] == true {
                return Ok(all);
            }
            ensure!(next.is_some() && next != iterator, "a list of {} does not go on", self.url);
            iterator = next;
        }
    }

    /// The endpoint with its secret and headers, and warnings. `None` if it has been deleted meanwhile.
    async fn complete(&self, application: &Value, mut endpoint: Value) -> Result<Option<(Value, Vec<String>)>> {
        let (path, mut warnings) = (["app", text(application, "id"), "endpoint", text(&endpoint, "id")], Vec::new());
        let part = async |name| self.get(&[&path[..], &[name]].concat(), &[]).await;
        // Not every server has transformations.
        let transformation = part("transformation").await.unwrap_or_default();
        let (Some(secret), Some(headers)) = tokio::try_join!(part("secret"), part("headers"))? else {
            return Ok(None);
        };
        ensure!(secret["key"].is_string(), "{} gave no secret for the endpoint {}", self.url, text(&endpoint, "id"));
        let hidden = headers["sensitive"].as_array().into_iter().flatten().filter_map(Value::as_str);
        warnings.extend(hidden.map(|name| {
            format!("Svix's API never gives the value of its header {name}; set that before you publish.")
        }));
        for (name, what, field) in [("oauth", "OAuth2", "auth"), ("mtls", "mutual TLS", "clientCertificate")] {
            if part(name)
                .await
                .unwrap_or_default()
                .is_some_and(|found| found.as_object().is_some_and(|it| !it.is_empty()))
            {
                warnings.push(format!(
                    "It uses {what}, whose credentials Svix's API never gives; set `{field}` before you publish."
                ));
            }
        }
        if transformation.is_some_and(|transformation| transformation["enabled"] == true) {
            warnings.push(
                "It has a transformation, so it is imported as disabled; set `transformation`, preview it, and resume."
                    .to_owned(),
            );
            endpoint["disabled"] = true.into();
        }
        let rate = |item: &Value| item["throttleRate"].as_u64().or(item["rateLimit"].as_u64()).filter(|rate| *rate > 0);
        (endpoint["throttleRate"], endpoint["rateLimit"]) = (rate(&endpoint).or(rate(application)).into(), Value::Null);
        // So that the id which the platform has stored still finds it.
        if endpoint["uid"].is_null() {
            endpoint["uid"] = endpoint["id"].clone();
        }
        (endpoint["secret"], endpoint["headers"]) = (secret["key"].clone(), headers["headers"].clone());
        Ok(Some((endpoint, warnings)))
    }
}

fn text<'a>(item: &'a Value, name: &str) -> &'a str {
    item[name].as_str().unwrap_or_default()
}

pub async fn import(source: &Source, mut console: Console, mode: ImportMode) -> Result<()> {
    let dry_run = mode.dry_run;
    let [mut types, mut applications, mut endpoints] = <[Tally; 3]>::default();
    for known in source.list(&["event-type"], &[("include_archived", "true"), ("with_content", "true")]).await? {
        let imported = console.import_event_type(&known.to_string(), dry_run).await?;
        types.count(&format!("event type {}", text(&known, "name")), imported, Vec::new());
    }
    for application in source.list(&["app"], &[]).await? {
        let id = text(&application, "id");
        let imported = console.import_application(id, &application.to_string(), dry_run).await?;
        if !applications.count(&format!("application {id}"), imported, Vec::new()) {
            continue;
        }
        for endpoint in source.list(&["app", id, "endpoint"], &[("order", "ascending")]).await? {
            let Some((endpoint, warnings)) = source.complete(&application, endpoint).await? else { continue };
            let imported = console.import_endpoint_as(id, &endpoint.to_string(), mode).await?;
            endpoints.count(&format!("endpoint {} of {id}", text(&endpoint, "id")), imported, warnings);
        }
    }
    let (verb, all) = (
        if dry_run { "would import" } else { "imported" },
        [("Event types", types), ("Applications", applications), ("Endpoints", endpoints)],
    );
    let lines = all.iter().map(|(name, tally)| format!("{name}: {verb} {}", tally.summary(mode)));
    let printed = print(lines.collect::<String>());
    ensure!(
        all.iter().all(|(_, tally)| tally.is_clean()),
        "mend what is named and run it again; nothing is imported twice"
    );
    printed
}
