//! `payhook listen`: a local receiver that prints each delivery.

use std::fmt::Write as _;
use std::io::Write as _;

use anyhow::Result;
use secrecy::{ExposeSecret, SecretString};
use tokio_util::sync::CancellationToken;

use super::forward::Forwarding;
use super::receiver::{self, Answer, Request};
use super::report::{Checker, printable};
use super::{Knowledge, ProviderChoice};
use crate::output::print;

#[derive(clap::Args)]
pub struct Options {
    #[command(flatten)]
    provider: ProviderChoice,
    /// The webhook's secret [default: a new one, printed at start]
    #[arg(long, env = "PAYHOOK_SECRET", hide_env_values = true, allow_hyphen_values = true)]
    secret: Option<SecretString>,
    #[command(flatten)]
    knowledge: Knowledge,
    /// Address to receive on
    #[arg(long, env = "PAYHOOK_LISTEN", default_value = "127.0.0.1:9000", value_name = "HOST:PORT")]
    listen: String,
    #[command(flatten)]
    forwarding: Forwarding,
}

pub async fn run(options: Options, stop: CancellationToken) -> Result<()> {
    if options.forwarding.is_wanted() {
        let (provider, values) = (options.provider.provider, options.knowledge.values);
        return options.forwarding.run(provider, options.secret, values, stop).await;
    }
    let provider = options.provider.load()?;
    let name = provider.name().to_owned();
    let secret = options.secret.clone().unwrap_or_else(|| provider.generate_secret());
    let checker = Checker::new(provider, Some(secret.expose_secret()), options.knowledge)?;
    let output_closed = stop.clone();
    let (address, server) = receiver::bind(&options.listen, move |request| {
        let (answer, account) = receive(&checker, request);
        if writeln!(std::io::stdout(), "\n{}", account.trim_end()).is_err() {
            output_closed.cancel();
        }
        answer
    })?;
    if options.secret.is_none() {
        print(format!("register the webhook with this secret: {}\n", secret.expose_secret()))?;
    }
    print(format!("listening on http://{address} for {name} deliveries\n"))?;
    Ok(stop.run_until_cancelled(server).await.unwrap_or(Ok(()))?)
}

/// The answer to a request, and what to print about it.
fn receive(checker: &Checker, request: &Request) -> (Answer, String) {
    let body = String::from_utf8_lossy(&request.body);
    let report = checker.check(Some(&request.target), &request.headers, &body);
    let answer = match report.holds() {
        true => Answer::new(report.1.0, &report.1.1),
        false => Answer::for_signature(&checker.provider, false),
    };

    let mut account = format!("{} {}\n", request.method, printable(&request.target));
    let mut headers: Vec<_> = request.headers.iter().collect();
    headers.sort_by_key(|(name, _)| name.as_str());
    for (name, value) in headers {
        let _ = writeln!(account, "{name}: {}", printable(&String::from_utf8_lossy(value.as_bytes())));
    }
    let _ = writeln!(account, "\n{}\n", printable(&body));
    if let Some(document) = checker.provider.document(&body).ok().filter(|document| *document != body) {
        let _ = writeln!(account, "decoded:     {}", printable(&document));
    }
    if !report.holds() {
        account += &report.working();
    }
    let _ = writeln!(account, "=> {}; answered {}", report.verdict(), answer.status);
    (answer, account)
}
