//! `payhook verify`: checks the signature of a saved request.

use std::io::{IsTerminal, Read, Write};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use http::{HeaderMap, HeaderName, HeaderValue, header};
use payhook_shared::text;
use secrecy::{ExposeSecret, SecretString};

use super::report::{Checker, Report, printable};
use super::{Knowledge, ProviderChoice};

const MAX_REQUEST_BYTES: u64 = 64 << 20;

#[derive(clap::Args)]
pub struct Options {
    #[command(flatten)]
    provider: ProviderChoice,
    /// The webhook's secret
    #[arg(long, env = "PAYHOOK_SECRET", hide_env_values = true, allow_hyphen_values = true)]
    secret: Option<SecretString>,
    #[command(flatten)]
    knowledge: Knowledge,
    /// A header, for a file that holds only the body; may be repeated
    #[arg(long = "header", short = 'H', value_name = "NAME: VALUE")]
    headers: Vec<String>,
    /// The request (headers, an empty line, the body) or its body alone [default: standard input]
    file: Option<PathBuf>,
}

pub fn run(options: Options) -> Result<()> {
    let provider = options.provider.load()?;
    let checker = Checker::new(provider, options.secret.as_ref().map(ExposeSecret::expose_secret), options.knowledge)?;
    let bytes = read(options.file.as_deref().filter(|file| *file != Path::new("-")))?;
    let saved = text::decode(&bytes).context("the request is not text")?;
    let (mut headers, body) = split_request(&saved)?;
    for line in &options.headers {
        let (name, value) = parse_header(line)?;
        headers.insert(name, value);
    }

    let target = target_of(&saved);
    // Editors and shells add a line break at the end, which is signed only if the sender wrote it.
    let (trimmed, check) = (body.trim_end_matches(['\r', '\n']), |body| checker.check(target, &headers, body));
    let report = Some(check(body)).filter(Report::holds).unwrap_or_else(|| check(trimmed));
    let mut output = std::io::stdout();
    write!(output, "{}", report.working())?;
    ensure!(
        checker.provider.proves_sender(),
        "`{}` is not signed, so anyone could have made the request",
        checker.provider.name()
    );
    if report.holds() {
        return Ok(writeln!(output, "{}", report.verdict())?);
    }
    let sent_length =
        headers.get(header::CONTENT_LENGTH).and_then(|length| length.to_str().ok()?.parse::<usize>().ok());
    match sent_length.filter(|length| !(trimmed.len()..=body.len()).contains(length)) {
        Some(length) => bail!(
            "{}; the saved body has {} bytes but Content-Length says {length}, so it changed when it was saved",
            report.verdict(),
            trimmed.len()
        ),
        None => bail!(report.verdict()),
    }
}

fn read(file: Option<&Path>) -> Result<Vec<u8>> {
    let name = file.map_or("standard input".into(), Path::to_string_lossy);
    let source: Box<dyn Read> = match file {
        Some(file) => Box::new(std::fs::File::open(file).with_context(|| format!("cannot read {name}"))?),
        None if std::io::stdin().is_terminal() => bail!("name the file that holds the request, or pipe it in"),
        None => Box::new(std::io::stdin()),
    };
    let mut bytes = Vec::new();
    source.take(MAX_REQUEST_BYTES + 1).read_to_end(&mut bytes).with_context(|| format!("cannot read {name}"))?;
    ensure!(!bytes.is_empty(), "{name} is empty");
    ensure!(bytes.len() as u64 <= MAX_REQUEST_BYTES, "{name} is larger than 64 MiB");
    Ok(bytes)
}

/// What the request line asks for, if there is one.
fn target_of(saved: &str) -> Option<&str> {
    let (method, rest) = saved.trim_start().split_once(' ')?;
    rest.split_whitespace().next().filter(|_| ["POST", "PUT", "GET"].contains(&method))
}

/// The request line is optional, and so are the headers.
fn split_request(saved: &str) -> Result<(HeaderMap, &str)> {
    let mut headers = HeaderMap::new();
    let mut rest = saved.trim_start();
    let is_get = rest.starts_with("GET ");
    if target_of(rest).is_some() {
        rest = rest.split_once('\n').unwrap_or_default().1;
    } else if parse_header(rest.lines().next().unwrap_or_default()).is_err() {
        return Ok((headers, saved));
    }
    loop {
        // A GET has no body, so the line breaks before that are easily lost.
        let end = is_get.then_some((rest, ""));
        let (line, after) =
            rest.split_once('\n').or(end).context("the request has no empty line and body after its headers")?;
        rest = after;
        if line.trim().is_empty() {
            return Ok((headers, rest));
        }
        let (name, value) = parse_header(line)?;
        headers.try_append(name, value).context("the request has too many headers")?;
    }
}

fn parse_header(line: &str) -> Result<(HeaderName, HeaderValue)> {
    let header = line.split_once(':').and_then(|(name, value)| name.trim().parse().ok().zip(value.trim().parse().ok()));
    header.with_context(|| {
        let start: String = line.trim().chars().take(60).collect();
        format!("`{}` is not a header; write `Name: value`, with an empty line before the body", printable(&start))
    })
}
