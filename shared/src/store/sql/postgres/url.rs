//! A `postgres://` URL as libpq reads it. The driver takes one host and skips what it does not know, so each
//! parameter is passed on, honoured here, or refused.

use std::str::FromStr;
use std::time::Duration;

use percent_encoding::{NON_ALPHANUMERIC, percent_decode_str, utf8_percent_encode};
use sqlx::ConnectOptions;
use sqlx::postgres::{PgConnectOptions, PgSslMode};

use crate::base::text;
use crate::store::sql::{Result, StoreError};

/// The driver reads these as libpq does. Those with a hyphen are its own spellings.
const PASSED_ON: [&str; 15] = [
    "dbname",
    "user",
    "password",
    "application_name",
    "options",
    "sslmode",
    "sslrootcert",
    "sslcert",
    "sslkey",
    "ssl-mode",
    "ssl-root-cert",
    "ssl-ca",
    "ssl-cert",
    "ssl-key",
    "statement-cache-capacity",
];

const READ_HERE: [&str; 8] =
    ["host", "hostaddr", "port", "connect_timeout", "fallback_application_name", "sslpassword", "ssl", "requiressl"];

/// payhook has time limits of its own, and always talks UTF-8 to the one server that writes.
const WITHOUT_EFFECT: [&str; 10] = [
    "keepalives",
    "keepalives_idle",
    "keepalives_interval",
    "keepalives_count",
    "tcp_user_timeout",
    "client_encoding",
    "load_balance_hosts",
    "sslcompression",
    "krbsrvname",
    "gsslib",
];

/// Each with the values that ask for nothing but what happens anyway.
const LIMITED: [(&str, &[&str]); 16] = [
    ("target_session_attrs", &["any", "read-write", "primary"]),
    ("channel_binding", &["prefer", "disable"]),
    ("gssencmode", &["prefer", "disable"]),
    ("gssdelegation", &["0"]),
    ("sslcertmode", &["allow"]),
    ("sslnegotiation", &["postgres"]),
    ("sslsni", &["1"]),
    ("ssl_min_protocol_version", &["TLSv1", "TLSv1.1", "TLSv1.2"]),
    ("ssl_max_protocol_version", &["TLSv1.3"]),
    ("replication", &["0", "false", "off", "no"]),
    ("sslcrl", &[]),
    ("sslcrldir", &[]),
    ("require_auth", &[]),
    ("requirepeer", &[]),
    ("passfile", &[]),
    ("service", &[]),
];

pub struct Address {
    /// In the order in which they are tried.
    pub hosts: Vec<PgConnectOptions>,
    pub connect_timeout: Option<Duration>,
    /// From `options`. A pooler refuses it there, so it is set with the other settings.
    pub search_path: Option<String>,
}

fn refuse<T>(reason: String) -> Result<T> {
    Err(StoreError::Setup(format!("the URL {reason}")))
}

#[derive(Default)]
struct Parameters(Vec<(String, String)>);

impl Parameters {
    fn read(query: &str) -> Result<Parameters> {
        let decode = |text: &str| percent_decode_str(text).decode_utf8_lossy().into_owned();
        let mut parameters = Parameters::default();
        for pair in query.split('&').filter(|pair| !pair.is_empty()) {
            // It is not quoted, as it may be the rest of a password.
            let Some((name, value)) = pair.split_once('=') else {
                return refuse("has a parameter with no `=`; write `?` and `&` in a password as %3F and %26".into());
            };
            let name = decode(name);
            let value = if name == "options" { decode(&value.replace('+', " ")) } else { decode(value) };
            check(&name, &value)?;
            parameters.0.push((name, value));
        }
        Ok(parameters)
    }

    /// The last of them wins.
    fn take(&mut self, names: &[&str]) -> Option<String> {
        let taken = self.0.extract_if(.., |(name, _)| names.contains(&name.as_str()));
        taken.last().map(|(_, value)| value).filter(|value| !value.is_empty())
    }
}

fn check(name: &str, value: &str) -> Result<()> {
    if let Some((_, harmless)) = LIMITED.iter().find(|(limited, _)| *limited == name) {
        return match harmless {
            _ if value.is_empty() || harmless.contains(&value) => Ok(()),
            _ if name == "channel_binding" => refuse(
                "has `channel_binding=require`, which payhook cannot honour; write `sslmode=verify-full` in place of it and \
                 of any other `sslmode`, which also keeps a stranger from standing in between"
                    .into(),
            ),
            [] => refuse(format!("has `{name}`, which payhook cannot honour; remove it")),
            _ => refuse(format!("has a `{name}` that payhook cannot honour; it may be {}", harmless.join(", "))),
        };
    }
    if WITHOUT_EFFECT.contains(&name) {
        tracing::warn!("`{name}` in the database URL has no effect");
    } else if !PASSED_ON.contains(&name) && !READ_HERE.contains(&name) && !name.starts_with("options[") {
        let known = PASSED_ON.into_iter().chain(READ_HERE).chain(WITHOUT_EFFECT).chain(LIMITED.map(|(name, _)| name));
        let advice =
            text::nearest(name, known).map_or("remove it".to_owned(), |meant| format!("did you mean `{meant}`?"));
        return refuse(format!("has the unknown parameter `{}`; {advice}", name.escape_debug()));
    }
    Ok(())
}

/// Takes `-c search_path=…` out of `options`, in which a backslash keeps a space from ending a word.
fn take_search_path(options: &mut String) -> Option<String> {
    let marked = options.replace("\\\\", "\u{1}").replace("\\ ", "\0");
    let spaced = marked.split_whitespace().collect::<Vec<_>>().join(" ").replace("-c ", "-c");
    let mut words: Vec<&str> = spaced.split(' ').collect();
    let path_of = |word: &str| {
        let (name, path) = word.strip_prefix("-c").or(word.strip_prefix("--"))?.split_once('=')?;
        name.replace('-', "_")
            .eq_ignore_ascii_case("search_path")
            .then(|| path.replace('\0', " ").replace('\u{1}', "\\"))
    };
    let path = words.iter().rev().find_map(|word| path_of(word))?;
    words.retain(|word| path_of(word).is_none());
    *options = words.join(" ").replace('\0', "\\ ").replace('\u{1}', "\\\\");
    Some(path)
}

/// Settles `sslmode` and `sslrootcert` as libpq does.
fn settle_tls(parameters: &mut Parameters) -> Result<()> {
    let variable = |name| std::env::var(name).ok().filter(|value: &String| !value.is_empty());
    let required = parameters.take(&["ssl", "requiressl"]).filter(|value| text::boolean(value) == Some(true));
    let mode =
        parameters.take(&["sslmode", "ssl-mode"]).or(required.map(|_| "require".into())).or(variable("PGSSLMODE"));
    let usual_root =
        variable("HOME").map(|home| home + "/.postgresql/root.crt").filter(|path| std::path::Path::new(path).is_file());
    let mut root =
        parameters.take(&["sslrootcert", "ssl-root-cert", "ssl-ca"]).or(variable("PGSSLROOTCERT")).or(usual_root);
    let is_system = root.take_if(|root| root == "system").is_some();
    let mode = match mode.map(|mode| PgSslMode::from_str(&mode)).transpose() {
        Err(_) => {
            return refuse(
                "has an unknown `sslmode`; use disable, allow, prefer, require, verify-ca or verify-full".into(),
            );
        }
        Ok(None | Some(PgSslMode::VerifyFull)) if is_system => "verify-full",
        Ok(_) if is_system => return refuse("has `sslrootcert=system`, which needs `sslmode=verify-full`".into()),
        Ok(None | Some(PgSslMode::Allow | PgSslMode::Prefer)) => "prefer",
        Ok(Some(PgSslMode::Disable)) => "disable",
        Ok(Some(PgSslMode::Require)) if root.is_none() => "require",
        Ok(Some(PgSslMode::Require | PgSslMode::VerifyCa)) => "verify-ca",
        Ok(Some(PgSslMode::VerifyFull)) => "verify-full",
    };
    if let Some(path) = root.filter(|_| mode.starts_with("verify")) {
        if let Err(error) = std::fs::File::open(&path) {
            return refuse(format!("has an `sslrootcert` that cannot be read: {path}: {error}"));
        }
        parameters.0.push(("sslrootcert".into(), path));
    }
    parameters.0.push(("sslmode".into(), mode.into()));
    let key =
        parameters.0.iter().find(|(name, _)| name == "sslkey").and_then(|(_, path)| std::fs::read_to_string(path).ok());
    if key.is_some_and(|key| key.contains("ENCRYPTED")) {
        return refuse(
            "has an encrypted `sslkey`, and `sslpassword` is not supported; decrypt it with `openssl pkey`".into(),
        );
    }
    Ok(())
}

pub fn parse(url: &str) -> Result<Address> {
    let rest = url.trim().split_once("://").map_or("", |(_, rest)| rest);
    let user_end = rest.split('/').next().and_then(|start| start.find('@'));
    // The driver lets a password hold an `@`.
    let user_end =
        user_end.map(|at| at + rest[at..].split(['/', '?']).next().and_then(|hosts| hosts.rfind('@')).unwrap_or(0));
    let (user, rest) = user_end.map_or(("", rest), |end| (&rest[..end], &rest[end + 1..]));
    let (rest, query) = rest.split_once('?').unwrap_or((rest, ""));
    let (authority, database) = rest.split_once('/').unwrap_or((rest, ""));
    let mut parameters = Parameters::read(query)?;
    settle_tls(&mut parameters)?;

    let mut options = parameters.take(&["options"]).unwrap_or_default();
    let search_path = take_search_path(&mut options).or(parameters.take(&["options[search_path]"]));
    parameters.0.extend(Some(("options".to_owned(), options)).filter(|(_, options)| !options.is_empty()));
    let (own_name, fallback) =
        (parameters.take(&["application_name"]), parameters.take(&["fallback_application_name"]));
    parameters.0.push(("application_name".into(), own_name.or(fallback).unwrap_or("payhook".into())));
    let Ok(seconds) = parameters.take(&["connect_timeout"]).map(|text| text.trim().parse::<u32>()).transpose() else {
        return refuse("has a `connect_timeout` that is not a whole number of seconds".into());
    };

    let lists = ["host", "hostaddr", "port"].map(|name| (name, parameters.take(&[name])));
    parameters.0.retain(|(name, _)| PASSED_ON.contains(&name.as_str()) || name.starts_with("options["));
    let item =
        |list: &str, index: usize| list.split(',').nth(index).or(list.split(',').next()).unwrap_or_default().to_owned();
    let count = lists[..2].iter().flat_map(|(_, list)| list.as_deref()).map(|list| list.split(',').count()).max();
    let (name, password) = user.split_once(':').map_or((user, None), |(name, password)| (name, Some(password)));
    let credentials = [("user", Some(name)), ("password", password)].into_iter().filter_map(|(name, value)| {
        Some((name, percent_decode_str(value.filter(|value| !value.is_empty())?).decode_utf8_lossy().into_owned()))
    });
    let hosts = (0..count.unwrap_or(authority.split(',').count())).map(|index| {
        let own = lists.iter().filter_map(|(name, list)| Some((*name, item(list.as_deref()?, index))));
        let common = parameters.0.iter().map(|(name, value)| (name.as_str(), value.clone()));
        let pairs = credentials.clone().chain(common).chain(own.filter(|(_, value)| !value.is_empty()));
        let query = pairs.map(|(name, value)| format!("{name}={}", utf8_percent_encode(&value, NON_ALPHANUMERIC)));
        let one = format!("postgres://{}/{database}?{}", item(authority, index), query.collect::<Vec<_>>().join("&"));
        // PgBouncer refuses extra_float_digits at start-up, and no float is stored.
        let options = PgConnectOptions::from_str(&one)?.extra_float_digits(None).disable_statement_logging();
        // Over a socket, libpq ignores `sslmode`.
        let is_socket = options.get_socket().is_some() || options.get_host().starts_with('/');
        Ok(if is_socket { options.ssl_mode(PgSslMode::Disable) } else { options })
    });
    let hosts = hosts.collect::<sqlx::Result<_>>().or_else(|error| refuse(format!("cannot be read: {error}")))?;
    let connect_timeout =
        seconds.filter(|seconds| *seconds > 0).map(|seconds| Duration::from_secs(seconds.max(2).into()));
    Ok(Address { hosts, connect_timeout, search_path })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn hosts_and_the_search_path_are_read_as_libpq_writes_them() {
        for (url, hosts, search_path, options) in [
            ("postgres://u:p@ss@a:1,[::1]:2,b:3/db", "a:1 [::1]:2 b:3", None, None),
            ("postgresql:///db?user=u&host=a,b&port=7&options=-csearch_path%3Dx", "a:7 b:7", Some("x"), None),
            (
                r"postgres://u@a:1/db?options=-c%20search_path=x,\%20y+-cwork_mem=1MB",
                "a:1",
                Some("x, y"),
                Some("-cwork_mem=1MB"),
            ),
            ("postgres://u@a:1/db?options=endpoint%3Dep-1&sslpassword=x&ssl=true", "a:1", None, Some("endpoint=ep-1")),
        ] {
            let address = parse(url).unwrap();
            let names = address.hosts.iter().map(|host| format!("{}:{}", host.get_host(), host.get_port()));
            assert_eq!(names.collect::<Vec<_>>().join(" "), hosts);
            assert_eq!((address.search_path.as_deref(), address.hosts[0].get_options()), (search_path, options));
            assert_eq!((address.hosts[0].get_username(), address.hosts[0].get_database()), ("u", Some("db")));
        }
    }
}
