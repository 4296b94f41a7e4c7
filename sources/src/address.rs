//! A source's URL. A URL parser cannot read it, since Kafka's has several hosts.

use anyhow::{Context, Result, bail, ensure};
use payhook_shared::mask::MASK;
use percent_encoding::percent_decode_str;

pub struct Address {
    pub scheme: String,
    /// As typed.
    userinfo: Option<String>,
    pub hosts: String,
    /// As typed, without its first slash.
    pub path: String,
    pub parameters: Vec<(String, String)>,
}

pub fn decoded(text: &str) -> String {
    percent_decode_str(text).decode_utf8_lossy().into_owned()
}

impl Address {
    pub fn parse(url: &str) -> Result<Address> {
        let (scheme, rest) =
            url.trim().split_once("://").context("--source must be a URL, such as amqp://HOST/VHOST?queue=NAME")?;
        let (rest, query) = rest.split_once('?').unwrap_or((rest, ""));
        let (authority, path) = rest.split_once('/').unwrap_or((rest, ""));
        let (userinfo, hosts) =
            authority.rsplit_once('@').map_or((None, authority), |(user, hosts)| (Some(user.to_owned()), hosts));
        // The part of a password before such a character would pass for the host, and be shown.
        let has_port_or_none = |host: &str| {
            host.rsplit_once(':').is_none_or(|(_, port)| port.ends_with(']') || port.parse::<u16>().is_ok())
        };
        ensure!(
            !path.contains('@') && hosts.split(',').all(has_port_or_none),
            "--source has a wrong port, or a password with / or ? in it; write those as %2F and %3F"
        );
        let pairs =
            query.split('&').filter(|pair| !pair.is_empty()).map(|pair| pair.split_once('=').unwrap_or((pair, "")));
        let parameters = pairs.map(|(name, value)| (decoded(name), decoded(value))).collect();
        Ok(Address {
            scheme: scheme.to_ascii_lowercase(),
            userinfo,
            hosts: hosts.to_owned(),
            path: path.to_owned(),
            parameters,
        })
    }

    pub fn credentials(&self) -> Option<(String, String)> {
        let (user, password) = self.userinfo.as_deref().map(|both| both.split_once(':').unwrap_or((both, "")))?;
        Some((decoded(user), decoded(password)))
    }

    pub fn parameter(&self, name: &str) -> Option<&str> {
        self.parameters
            .iter()
            .rfind(|(known, value)| known == name && !value.is_empty())
            .map(|(_, value)| value.as_str())
    }

    /// Refuses a parameter that nothing would read.
    pub fn allow_only(&self, names: &[&str]) -> Result<()> {
        match self.parameters.iter().find(|(name, _)| !names.contains(&name.as_str())) {
            Some((name, _)) if names.is_empty() => bail!("it takes no parameter such as `{name}`"),
            Some((name, _)) => bail!("`{name}` is not one of its parameters, which are {}", names.join(", ")),
            None => Ok(()),
        }
    }

    /// With its credentials, and no parameters.
    pub fn url(&self) -> String {
        let userinfo = self
            .userinfo
            .as_ref()
            .map_or(String::new(), |both| format!("{}@", both.replace('#', "%23").replace('@', "%40")));
        format!("{}://{userinfo}{}/{}", self.scheme, self.hosts, self.path)
    }

    pub fn name(&self) -> String {
        let part = ["queue", "table"].into_iter().find_map(|name| Some(format!("?{name}={}", self.parameter(name)?)));
        format!("{}://{}/{}{}", self.scheme, self.hosts, self.path, part.unwrap_or_default())
    }

    /// The error, with nothing of a password in it.
    pub fn describe(&self, error: &anyhow::Error) -> String {
        let typed = self.userinfo.iter().filter_map(|both| Some(both.split_once(':')?.1.to_owned()));
        let is_secret = |name: &str| ["password", "secret", "key.pem"].iter().any(|word| name.contains(word));
        let others = self.parameters.iter().filter(|(name, _)| is_secret(name)).map(|(_, value)| value.clone());
        let secrets = typed.chain(self.credentials().map(|(_, password)| password)).chain(others);
        secrets
            .filter(|secret| !secret.is_empty())
            .fold(format!("{error:#}"), |text, secret| text.replace(&secret, MASK))
    }
}
