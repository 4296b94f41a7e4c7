//! `payhook listen --from`: fetches a server's events through a temporary pull webhook, and sends them to a local URL.

use std::path::PathBuf;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};
use indexmap::IndexMap;
use reqwest::{Client, Method, StatusCode};
use secrecy::{ExposeSecret, SecretString};
use serde::Deserialize;
use serde_json::{Value, json};
use tokio_util::sync::CancellationToken;
use url::Url;

use super::report::printable;
use crate::http_client;
use crate::output::{note, print};

const WAIT_SECONDS: u32 = 10;
/// For the local server. Its answer is recorded if it is within the webhook's timeout, which is a little longer.
const LOCAL_TIMEOUT: Duration = Duration::from_secs(25);
const ANSWER_BYTES: usize = 16 << 10;
const AFTER_ERROR: Duration = Duration::from_secs(1);

#[derive(clap::Args)]
#[command(next_help_heading = "Forwarding")]
pub struct Forwarding {
    /// The payhook server whose test events to forward
    #[arg(long, env = "PAYHOOK_FROM", requires_all = ["forward_to", "key"], value_parser = web_url, value_name = "URL")]
    from: Option<Url>,
    /// Your local receiver
    #[arg(long, env = "PAYHOOK_FORWARD_TO", requires = "from", value_parser = web_url, value_name = "URL")]
    forward_to: Option<Url>,
    /// A key of that server, with the role manage or admin. Prefer the variable: flags show in `ps`
    #[arg(long, env = "PAYHOOK_KEY", hide_env_values = true)]
    key: Option<SecretString>,
    /// Whose events, unless the key is one merchant's
    #[arg(long, requires = "from", value_name = "ID")]
    merchant: Option<String>,
    /// The event types to forward
    #[arg(long, default_value = "*", value_delimiter = ',', requires = "from", value_name = "TYPE,…")]
    events: Vec<String>,
    /// Forward live events, and not test events
    #[arg(long, requires = "from")]
    live: bool,
    /// PEM certificates to trust beside the system's
    #[arg(long, env = "PAYHOOK_CA_FILE", value_name = "FILE")]
    ca_file: Option<PathBuf>,
}

/// One with no scheme is taken for http, as in `localhost:3000/hook`.
fn web_url(text: &str) -> Result<Url, &'static str> {
    let url =
        Url::parse(&if text.contains("://") { text.trim().to_owned() } else { format!("http://{}", text.trim()) });
    url.ok()
        .filter(|url| matches!(url.scheme(), "http" | "https"))
        .ok_or("must be a URL that starts with http:// or https://")
}

#[derive(Deserialize)]
struct Fetched {
    receipt: String,
    method: String,
    query: Option<String>,
    headers: IndexMap<String, String>,
    body: String,
}

struct Session {
    http: Client,
    server: Url,
    key: SecretString,
    local: Url,
    /// What the webhook is registered with, and again if the server has given it up.
    fields: Value,
    webhook_id: Option<String>,
}

impl Forwarding {
    pub fn is_wanted(&self) -> bool {
        self.from.is_some()
    }

    pub async fn run(
        self,
        provider: Option<String>,
        secret: Option<SecretString>,
        values: Vec<(String, String)>,
        stop: CancellationToken,
    ) -> Result<()> {
        let ((server, local), key) =
            self.from.zip(self.forward_to).zip(self.key).context("--from needs --forward-to and PAYHOOK_KEY")?;
        let mode = if self.live { "live" } else { "test" };
        let fields = json!({
            "url": "pull:", "temporary": true, "description": "payhook listen", "mode": mode, "events": self.events,
            "merchantId": self.merchant, "provider": provider, "secret": secret.as_ref().map(ExposeSecret::expose_secret),
            "values": Value::from_iter(values), "retrySchedule": [], "timeoutMs": 30_000,
        });
        let http = http_client::builder(self.ca_file.as_deref())?.build()?;
        let mut session = Session { http, server, key, local, fields, webhook_id: None };
        session.register().await?;

        let (secret, provider) = (
            session.fields["secret"].as_str().unwrap_or_default(),
            session.fields["provider"].as_str().unwrap_or_default(),
        );
        let greeting =
            format!("the signing secret is {secret}\nforwarding {mode} events to {}, as {provider}\n", session.local);
        let forward = async {
            print(&greeting)?;
            session.keep_forwarding().await
        };
        let result = stop.run_until_cancelled(forward).await.unwrap_or(Ok(()));
        if let Some(id) = &session.webhook_id {
            let deleted = tokio::time::timeout(
                Duration::from_secs(5),
                session.call(Method::DELETE, &format!("/{id}"), json!({})),
            )
            .await;
            if !matches!(deleted, Ok(Ok((StatusCode::NO_CONTENT, _)))) {
                note("the webhook could not be deleted; the server does that by itself within two minutes");
            }
        }
        result
    }
}

fn refusal(status: StatusCode, answer: &Value) -> String {
    format!(
        "the server answered {status}: {}",
        printable(answer["detail"].as_str().unwrap_or("is --from a payhook server?"))
    )
}

impl Session {
    async fn call(&self, method: Method, path: &str, body: Value) -> Result<(StatusCode, Value)> {
        let url =
            format!("{}/api/v1/webhooks{path}", self.server.as_str().trim_end_matches('/').trim_end_matches("/api/v1"));
        let request =
            self.http.request(method, url).bearer_auth(self.key.expose_secret().trim()).body(body.to_string());
        let response =
            request.header("content-type", "application/json").send().await.map_err(reqwest::Error::without_url);
        let response = response.context("cannot reach the server (--from)")?;
        let (status, body) = (response.status(), response.bytes().await.ok());
        Ok((status, serde_json::from_slice(&body.context("the connection to the server broke")?).unwrap_or_default()))
    }

    async fn register(&mut self) -> Result<String> {
        let (status, webhook) = self.call(Method::POST, "", self.fields.clone()).await?;
        let Some(id) = webhook["id"].as_str().filter(|_| status == StatusCode::CREATED) else {
            let hint = match webhook["field"].as_str() {
                Some("merchantId") if self.fields["merchantId"].is_null() => "; give --merchant",
                Some("mode") if self.fields["mode"] == "live" => "; leave out --live",
                Some("mode") => "; give --live",
                _ => "",
            };
            bail!("{}{hint}", refusal(status, &webhook));
        };
        (self.fields["secret"], self.fields["provider"]) = (webhook["secret"].clone(), webhook["provider"].clone());
        Ok(self.webhook_id.insert(id.to_owned()).clone())
    }

    /// Ends only if the server refuses the key, or nobody reads the output.
    async fn keep_forwarding(&mut self) -> Result<()> {
        let mut is_lost = false;
        loop {
            // After a loss it does not wait, so as to say at once that it is back.
            match self.forward_next(if is_lost { 0 } else { WAIT_SECONDS }).await {
                Ok(ended) => {
                    ended?;
                    if std::mem::take(&mut is_lost) {
                        note("connected again");
                    }
                }
                Err(error) => {
                    if !std::mem::replace(&mut is_lost, true) {
                        note(format!("{error:#}; trying again"));
                    }
                    tokio::time::sleep(AFTER_ERROR).await;
                }
            }
        }
    }

    /// The outer error may pass.
    async fn forward_next(&mut self, wait_seconds: u32) -> Result<Result<()>> {
        let id = match self.webhook_id.clone() {
            Some(id) => id,
            None => self.register().await?,
        };
        // One at a time, so that none times out behind a request that a debugger holds.
        let (status, answer) =
            self.call(Method::POST, &format!("/{id}/receive"), json!({"max": 1, "waitSeconds": wait_seconds})).await?;
        match status {
            StatusCode::OK => {}
            StatusCode::UNAUTHORIZED | StatusCode::FORBIDDEN => {
                return Ok(Err(anyhow::anyhow!(refusal(status, &answer))));
            }
            StatusCode::NOT_FOUND if answer["code"] == "not_found" => {
                self.webhook_id = None;
                bail!("the webhook is gone, and events until now with it");
            }
            _ => bail!(refusal(status, &answer)),
        }
        for request in Vec::<Fetched>::deserialize(&answer["data"])? {
            let (began, event_id) = (Instant::now(), request.headers.get("webhook-id").cloned().unwrap_or_default());
            let (receipt, answered) = (request.receipt.clone(), self.send_locally(request).await);
            let (status, body) =
                answered.unwrap_or_else(|error| (502, format!("payhook listen got no answer: {error:#}")));
            let line = format!(
                "{event_id} => {status} in {} ms {}",
                began.elapsed().as_millis(),
                if status < 300 { "" } else { &body }
            );
            self.call(
                Method::POST,
                &format!("/{id}/ack"),
                json!({"results": [{"receipt": receipt, "status": status, "body": body}]}),
            )
            .await?;
            if let Err(closed) = print(printable(line.lines().next().unwrap_or_default().trim_end()) + "\n") {
                return Ok(Err(closed));
            }
        }
        Ok(Ok(()))
    }

    async fn send_locally(&self, Fetched { method, query, headers, body, .. }: Fetched) -> Result<(u16, String)> {
        let mut url = self.local.clone();
        if let Some(query) = query {
            url.set_query(Some(&self.local.query().map_or(query.clone(), |own| format!("{own}&{query}"))));
        }
        let request = headers
            .iter()
            .fold(self.http.request(method.parse()?, url), |request, (name, value)| request.header(name, value));
        let (mut response, mut answer) = (request.body(body).timeout(LOCAL_TIMEOUT).send().await?, Vec::new());
        while answer.len() < ANSWER_BYTES
            && let Ok(Some(chunk)) = response.chunk().await
        {
            answer.extend(chunk);
        }
        answer.truncate(ANSWER_BYTES);
        Ok((response.status().as_u16().clamp(200, 599), String::from_utf8_lossy(&answer).into_owned()))
    }
}
