//! The settings of what is kept, for how long, and who sees it.

use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use clap::Args;
use clap::builder::{BoolishValueParser, RangedU64ValueParser};
use payhook_api::Oidc;
use payhook_shared::key::Role;
use payhook_shared::retention::{Archive, Retention};
use secrecy::SecretString;

#[derive(Debug, Clone, Args)]
#[command(next_help_heading = "Data protection")]
pub struct PrivacySettings {
    /// Seal events' data and receivers' answers, also those that are stored; holds for the database from then on
    #[arg(long, env = "PAYHOOK_ENCRYPT_PAYLOADS", value_parser = BoolishValueParser::new())]
    pub encrypt_payloads: bool,
    /// Dotted paths in an event's data that the roles read and support see masked
    #[arg(long, env = "PAYHOOK_REDACT_PATHS", value_delimiter = ',', value_parser = path, value_name = "PATH,…")]
    pub redact_paths: Vec<String>,
    /// Delete an event and its log this long after its last attempt, once nothing of it waits [default: never]
    #[arg(long, env = "PAYHOOK_RETENTION_DAYS", value_parser = days(), value_name = "N")]
    pub retention_days: Option<u64>,
    /// Erase its data, requests and answers sooner, and keep the rest [default: --retention-days]
    #[arg(long, env = "PAYHOOK_PAYLOAD_RETENTION_DAYS", value_parser = days(), value_name = "N")]
    payload_retention_days: Option<u64>,
    /// Delete audit records after this long [default: --retention-days]
    #[arg(long, env = "PAYHOOK_AUDIT_RETENTION_DAYS", value_parser = days(), value_name = "N")]
    audit_retention_days: Option<u64>,
    /// Cancel what has waited this long for a paused or disabled webhook [default: never]
    #[arg(long, env = "PAYHOOK_EXPIRE_HELD_DAYS", value_parser = days(), value_name = "N")]
    expire_held_days: Option<u64>,
    /// Where history is written before retention drops it: s3://, gs://, az:// or file://
    #[arg(long, env = "PAYHOOK_ARCHIVE_URL", value_name = "URL")]
    archive_url: Option<String>,
    /// The identity provider through which staff sign in to the dashboard
    #[arg(long, env = "PAYHOOK_OIDC_ISSUER", value_name = "URL")]
    oidc_issuer: Option<String>,
    /// payhook's client id there
    #[arg(long, env = "PAYHOOK_OIDC_CLIENT_ID", value_name = "ID")]
    oidc_client_id: Option<String>,
    /// Its secret, unless it is a public client
    #[arg(long, env = "PAYHOOK_OIDC_CLIENT_SECRET", hide_env_values = true, value_name = "SECRET")]
    oidc_client_secret: Option<SecretString>,
    /// The role of each group: admin, support or read
    #[arg(long, env = "PAYHOOK_OIDC_ROLES", value_delimiter = ',', value_parser = grant, value_name = "GROUP=ROLE,…")]
    oidc_roles: Vec<(String, Role)>,
    /// The claim that lists a person's groups
    #[arg(long, env = "PAYHOOK_OIDC_GROUPS_CLAIM", default_value = "groups", value_name = "NAME")]
    oidc_groups_claim: String,
}

fn days() -> RangedU64ValueParser<u64> {
    RangedU64ValueParser::new().range(1..=36_500)
}

/// One that is written in another notation would hide nothing, without a word.
fn path(text: &str) -> Result<String, &'static str> {
    let is_step = |step: &str| {
        step == "*" || !(step.is_empty() || step.contains(['[', '*']) || step == "$" || step.starts_with('/'))
    };
    let text = text.trim();
    (text.is_empty() || text.split('.').all(is_step))
        .then(|| text.to_owned())
        .ok_or("write it with dots, from inside `data`, as in card.number or items.*.iban")
}

fn grant(text: &str) -> Result<(String, Role), &'static str> {
    match text.rsplit_once('=').map(|(group, role)| (group.trim(), role.trim().parse())) {
        Some((group, Ok(role @ (Role::Admin | Role::Support | Role::Read)))) if !group.is_empty() => {
            Ok((group.to_owned(), role))
        }
        _ => Err("write GROUP=ROLE, with the role admin, support or read"),
    }
}

impl PrivacySettings {
    pub fn archive(&self) -> Result<Option<Archive>> {
        Ok(self.archive_url.as_deref().map(Archive::new).transpose()?)
    }

    pub fn retention(&self) -> Result<Retention> {
        let period = |days: Option<u64>| days.map(|days| Duration::from_secs(days * 24 * 3600));
        let (records, payloads) = (period(self.retention_days), period(self.payload_retention_days));
        ensure!(
            records.is_none() || payloads <= records,
            "--payload-retention-days cannot be longer than --retention-days"
        );
        Ok(Retention {
            records,
            payloads: payloads.filter(|_| payloads != records),
            audit: period(self.audit_retention_days).or(records),
            held: period(self.expire_held_days),
            archive: self.archive()?,
        })
    }

    pub fn oidc(&self, allows_http: bool, ca_file: Option<&Path>) -> Result<Option<Oidc>> {
        let (issuer, client_id) = match (&self.oidc_issuer, &self.oidc_client_id, self.oidc_roles.is_empty()) {
            (Some(issuer), Some(client_id), false) => (issuer.trim().to_owned(), client_id.trim().to_owned()),
            (None, None, true) if self.oidc_client_secret.is_none() => return Ok(None),
            _ => bail!("--oidc-issuer, --oidc-client-id and --oidc-roles need each other"),
        };
        let scheme = url::Url::parse(&issuer).context("--oidc-issuer is not a URL")?.scheme().to_owned();
        ensure!(scheme == "https" || (allows_http && scheme == "http"), "--oidc-issuer must start with https://");
        Ok(Some(Oidc {
            issuer,
            client_id,
            client_secret: self.oidc_client_secret.clone(),
            roles: self.oidc_roles.clone(),
            groups_claim: self.oidc_groups_claim.trim().to_owned(),
            http: crate::http_client::builder(ca_file)?.https_only(!allows_http).build()?,
        }))
    }
}
