//! What is sealed of a webhook, and which of its secrets sign when.

use std::fmt;
use std::time::Duration;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use percent_encoding::percent_decode_str;
use serde::{Deserialize, Serialize};

use super::credentials::{Auth, ClientCertificate};
use crate::base::time::Time;
use crate::domain::access::mask::MASK;
use crate::provider::Provider;

/// Each adds a signature to every request.
const MOST_OLD_SECRETS: usize = 4;

/// Stored sealed, as JSON.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Secrets {
    pub secret: String,
    /// The newest of the secrets from before a rotation, and the end of its overlap.
    pub previous: Option<(String, Time)>,
    /// Those before it, oldest first.
    #[serde(default)]
    pub earlier: Vec<(String, Time)>,
    /// When `secret` replaced another.
    #[serde(default)]
    pub changed_at: Option<Time>,
    pub headers: Vec<(String, String)>,
    /// The user name and password from the URL, still percent-encoded.
    pub credentials: Option<(String, String)>,
    /// What the provider's file asks of each webhook, by name.
    #[serde(default)]
    pub values: Vec<(String, String)>,
    #[serde(default)]
    pub auth: Option<Auth>,
    #[serde(default)]
    pub client_certificate: Option<ClientCertificate>,
    #[serde(default)]
    pub ca_certificate: Option<String>,
    /// Set from a reset of the master key until there is a new secret: whether the webhook then goes on by itself.
    #[serde(default)]
    pub resumes_with_secret: Option<bool>,
}

impl fmt::Debug for Secrets {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(MASK)
    }
}

impl Secrets {
    /// From its stored form. With false, a credential of a kind that this release does not know has been left out.
    pub(crate) fn read(json: &[u8]) -> Option<(Secrets, bool)> {
        serde_json::from_slice(json).ok().map(|secrets| (secrets, true)).or_else(|| {
            let mut fields: serde_json::Map<String, serde_json::Value> = serde_json::from_slice(json).ok()?;
            fields.retain(|name, _| name != "auth" && name != "client_certificate");
            Some((serde_json::from_value(fields.into()).ok()?, false))
        })
    }

    /// The old secrets, oldest first, each with the end of its overlap, which may have passed.
    pub fn old(&self) -> impl Iterator<Item = &(String, Time)> {
        self.earlier.iter().chain(&self.previous)
    }

    /// What its own headers and its URL's credentials put in a request, whole and in the parts that a receiver may
    /// take them apart into.
    pub fn sent_credentials(&self) -> Vec<String> {
        let mut sent = Vec::from_iter(self.headers.iter().map(|(_, value)| value.clone()));
        if let Some((user, password)) = &self.credentials {
            let pair: Vec<u8> = percent_decode_str(user).chain(*b":").chain(percent_decode_str(password)).collect();
            sent.push(format!("Basic {}", STANDARD.encode(pair)));
        }
        for (_, value) in self.headers.iter().filter(|(name, _)| name.eq_ignore_ascii_case("cookie")) {
            sent.extend(value.split(';').filter_map(|cookie| Some(cookie.split_once('=')?.1.trim().to_owned())));
        }
        let tokens = Vec::from_iter(sent.iter().filter_map(|value| Some(value.split_once(' ')?.1.trim().to_owned())));
        let basic = sent.iter().filter_map(|value| STANDARD.decode(value.strip_prefix("Basic ")?.trim()).ok());
        let pairs = Vec::from_iter(basic.filter_map(|pair| String::from_utf8(pair).ok()));
        sent.extend(tokens);
        for (user, password) in pairs.iter().filter_map(|pair| pair.split_once(':')) {
            // With no password, the user's name is the token.
            sent.extend([format!("{user}:{password}"), if password.is_empty() { user } else { password }.to_owned()]);
        }
        sent
    }

    /// An overlap that is running goes on to its own end, unless `overlap_seconds` is 0. The receiver may not have
    /// the secret that is being replaced yet, but it has the one before.
    pub fn rotate(&mut self, new: String, overlap_seconds: Option<u32>, provider: &Provider, now: Time) {
        let lasts = |(secret, until): &&(String, Time)| *until > now && *secret != new && overlap_seconds != Some(0);
        let mut old: Vec<(String, Time)> = self.old().filter(lasts).cloned().collect();
        if new != self.secret {
            let seconds = overlap_seconds.unwrap_or(provider.default_overlap_seconds());
            let has_signed = provider.has_room_for_signatures() || self.old().all(|(_, until)| *until <= now);
            let replaced = std::mem::replace(&mut self.secret, new);
            if seconds > 0 && has_signed && !replaced.is_empty() {
                old.truncate(MOST_OLD_SECRETS - 1);
                old.push((replaced, now + Duration::from_secs(seconds.into())));
            }
            self.changed_at = Some(now);
        }
        (self.previous, self.earlier) = (old.pop(), old);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_credential_of_an_unknown_kind_leaves_the_rest_readable() {
        let read =
            |auth: &str| Secrets::read(format!(r#"{{"secret": "s", "headers": [], "auth": {auth}}}"#).as_bytes());
        let found =
            ["null", r#"{"type": "sigv4"}"#].map(|auth| read(auth).map(|(secrets, whole)| (secrets.secret, whole)));
        assert_eq!(found, [Some(("s".to_owned(), true)), Some(("s".to_owned(), false))]);
    }
}
