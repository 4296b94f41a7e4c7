//! From `--smtp-url` to a conversation with its server, in which each step's refusal is told apart.

use std::path::Path;

use lettre::transport::smtp::authentication::{Credentials, DEFAULT_MECHANISMS};
use lettre::transport::smtp::client::{AsyncSmtpConnection, Certificate, TlsParameters};
use lettre::transport::smtp::commands::{Data, Mail, Rcpt};
use lettre::transport::smtp::extension::{ClientId, Extension, MailBodyParameter, MailParameter};
use lettre::transport::smtp::{self, SMTP_PORT, SUBMISSION_PORT, SUBMISSIONS_PORT};
use lettre::{Address, Message};
use percent_encoding::percent_decode_str;
use url::{Host, Url};

pub enum Fault {
    /// This address will never be taken.
    Recipient(String),
    Server(String),
}

#[derive(Clone, Copy, PartialEq)]
enum Tls {
    None,
    IfOffered,
    Required,
    FromTheStart,
}

pub struct Transport {
    host: String,
    port: u16,
    tls: Tls,
    parameters: TlsParameters,
    credentials: Option<Credentials>,
    own_name: ClientId,
}

impl Transport {
    /// With `smtp://`, STARTTLS is used if it is offered, and required if a password would leave this machine.
    pub fn new(text: &str, ca_file: Option<&Path>) -> Result<Transport, String> {
        let wrong = |cause: &dyn std::fmt::Display| {
            format!("--smtp-url must read smtp://[USER:PASSWORD@]HOST[:PORT], or smtps://…: {cause}")
        };
        let url = Url::parse(text).map_err(|error| wrong(&error))?;
        if !url.username().is_empty() && url.password().is_none() {
            return Err(wrong(&"it has a user and no password"));
        }
        let host = match url.host().ok_or_else(|| wrong(&"it has no host"))? {
            Host::Ipv6(address) => address.to_string(),
            host => host.to_string(),
        };
        let is_local =
            host == "localhost" || host.parse::<std::net::IpAddr>().is_ok_and(|address| address.is_loopback());
        let (tls, usual_port) = match (url.scheme(), url.query()) {
            ("smtps", None) => (Tls::FromTheStart, SUBMISSIONS_PORT),
            ("smtp", Some("tls=required")) => (Tls::Required, SUBMISSION_PORT),
            ("smtp", Some("tls=none")) => (Tls::None, SMTP_PORT),
            ("smtp", None) if url.password().is_some() && !is_local => (Tls::Required, SMTP_PORT),
            ("smtp", None | Some("tls=opportunistic")) => (Tls::IfOffered, SMTP_PORT),
            ("smtp" | "smtps", _) => {
                return Err(wrong(&"only smtp:// takes a query, which is tls=required, opportunistic or none"));
            }
            _ => return Err(wrong(&"it has another scheme")),
        };
        let decode = |text: &str| percent_decode_str(text).decode_utf8_lossy().into_owned();
        let own_name = Some(url.path().trim_matches('/')).filter(|name| !name.is_empty());
        Ok(Transport {
            parameters: parameters(host.clone(), ca_file)?,
            host,
            port: url.port().unwrap_or(usual_port),
            tls,
            credentials: url.password().map(|password| Credentials::new(decode(url.username()), decode(password))),
            own_name: own_name.map_or_else(ClientId::default, |name| ClientId::Domain(name.to_owned())),
        })
    }

    /// Goes as far as naming the sender.
    pub async fn probe(&self, from: &Address) -> Result<(), String> {
        let mut connection = self.begin(from, true).await.map_err(|error| self.explain(&error))?;
        connection.abort().await;
        Ok(())
    }

    pub async fn send(&self, from: &Address, message: &Message) -> Result<(), Fault> {
        let (bytes, of_server) = (message.formatted(), |error| Fault::Server(self.explain(&error)));
        let mut connection = self.begin(from, bytes.is_ascii()).await.map_err(of_server)?;
        let sent = async {
            for recipient in message.envelope().to() {
                connection.command(Rcpt::new(recipient.clone(), Vec::new())).await.map_err(|error| {
                    match is_of_recipient(&error) {
                        true => Fault::Recipient(self.explain(&error)),
                        false => of_server(error),
                    }
                })?;
            }
            connection.command(Data).await.map_err(of_server)?;
            connection.message(&bytes).await.map(drop).map_err(of_server)
        };
        let sent = sent.await;
        connection.abort().await;
        sent
    }

    async fn begin(&self, from: &Address, is_ascii: bool) -> Result<AsyncSmtpConnection, smtp::Error> {
        let (address, wrapper) =
            ((self.host.as_str(), self.port), (self.tls == Tls::FromTheStart).then(|| self.parameters.clone()));
        let mut connection = AsyncSmtpConnection::connect_tokio1(address, None, &self.own_name, wrapper, None).await?;
        if self.tls == Tls::Required || (self.tls == Tls::IfOffered && connection.can_starttls()) {
            connection.starttls(self.parameters.clone(), &self.own_name).await?;
        }
        if let Some(credentials) = &self.credentials {
            connection.auth(DEFAULT_MECHANISMS, credentials).await?;
        }
        let options = [
            (!is_ascii, Extension::EightBitMime, MailParameter::Body(MailBodyParameter::EightBitMime)),
            (!from.to_string().is_ascii(), Extension::SmtpUtfEight, MailParameter::SmtpUtfEight),
        ];
        let options = options
            .into_iter()
            .filter(|(is_needed, name, _)| *is_needed && connection.server_info().supports_feature(*name));
        let sender = Mail::new(Some(from.clone()), options.map(|(.., option)| option).collect());
        connection.command(sender).await.map(|_| connection)
    }

    fn explain(&self, error: &smtp::Error) -> String {
        let said: String = error.to_string().chars().filter(|letter| !letter.is_control()).take(300).collect();
        let advice = match (said.contains("invalid peer certificate"), self.tls) {
            (false, _) => "",
            (true, Tls::FromTheStart) => "; put its authority in --ca-file",
            (true, _) => {
                "; put its authority in --ca-file, or for a relay on a network that you trust add ?tls=none to --smtp-url"
            }
        };
        format!("{}:{}: {said}{advice}", self.host, self.port)
    }
}

/// Servers also hold back a refusal of the sender, or of relaying, until the recipient is named.
fn is_of_recipient(error: &smtp::Error) -> bool {
    let said = error.to_string().to_lowercase();
    let mut words = said.split_whitespace().filter(|word| !word.contains('@'));
    let of_setup = ["5.7.", "5.1.7", "5.1.8", "5.4.5", "relay", "sender", "authenticat", "authoriz", "authoris"];
    let is_of_setup = |word: &str| of_setup.iter().any(|part| word.contains(part)) || word == "auth";
    error.status().is_some_and(|code| matches!(u16::from(code), 501 | 550..=553))
        && (said.contains("5.1.1 ") || !words.any(is_of_setup))
}

/// Trusts what deliveries do: the public roots, the system's, and `--ca-file`.
fn parameters(host: String, ca_file: Option<&Path>) -> Result<TlsParameters, String> {
    let is_usable =
        |root: &rustls::pki_types::CertificateDer<'_>| rustls::RootCertStore::empty().add(root.clone()).is_ok();
    let system = rustls_native_certs::load_native_certs().certs.into_iter().filter(is_usable);
    let mut roots: Vec<Certificate> = system.flat_map(|root| Certificate::from_der(root.to_vec())).collect();
    if let Some(file) = ca_file {
        let wrong = |error: &dyn std::fmt::Display| format!("cannot read {} (--ca-file): {error}", file.display());
        let bytes = std::fs::read(file).map_err(|error| wrong(&error))?;
        let pem = payhook_shared::text::decode(&bytes).map_err(|error| wrong(&error))?;
        roots.push(Certificate::from_pem(pem.as_bytes()).map_err(|error| wrong(&error))?);
    }
    let builder =
        roots.into_iter().fold(TlsParameters::builder(host), |builder, root| builder.add_root_certificate(root));
    builder.build().map_err(|error| format!("cannot set up TLS for --smtp-url: {error}"))
}

#[cfg(test)]
mod tests {
    #[test]
    fn the_usual_port_goes_by_the_kind_of_tls() {
        let port = |url| super::Transport::new(url, None).unwrap().port;
        assert_eq!(
            ["smtp://a", "smtp://a?tls=required", "smtps://a", "smtp://a:9?tls=required"].map(port),
            [25, 587, 465, 9]
        );
    }
}
