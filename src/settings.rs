//! Every setting, as a flag and as an environment variable.

use std::net::IpAddr;
use std::num::NonZeroU32;
use std::path::PathBuf;
use std::time::Duration;

use clap::builder::{BoolishValueParser, PossibleValuesParser, RangedU64ValueParser, TypedValueParser};
use clap::{Args, ValueEnum};
use ipnet::IpNet;
use payhook_dispatcher::{Egress, MailSettings, Mailer};
use payhook_shared::guard::Guard;
use payhook_shared::health::HealthPolicy;
use payhook_shared::input::{Limits, Rules};
use payhook_shared::key::{NewKey, Role};
use payhook_shared::mode::Mode;
use payhook_shared::redaction::Redaction;
use payhook_shared::store::Pooler;
use payhook_sources::{Configured, Network};
use secrecy::{ExposeSecret, SecretString};
use tracing::level_filters::LevelFilter;

use crate::portal::PortalSettings;
use crate::privacy::PrivacySettings;

#[derive(Debug, Clone, Copy, ValueEnum)]
pub enum LogFormat {
    Text,
    Json,
}

#[derive(Debug, Args)]
#[command(next_help_heading = "Logs")]
pub struct LogSettings {
    /// How log lines are written to standard error
    #[arg(long, env = "PAYHOOK_LOG_FORMAT", global = true, default_value = "text", value_name = "FORMAT")]
    pub log_format: LogFormat,
    /// off, error, warn, info, debug, or trace, which adds each statement's plan
    #[arg(long, env = "PAYHOOK_LOG_LEVEL", global = true, default_value = "info", value_name = "LEVEL")]
    pub log_level: LevelFilter,
}

#[derive(Debug, Clone, Args)]
#[command(next_help_heading = "Database")]
pub struct DatabaseSettings {
    /// sqlite://PATH or postgres://… [default: a SQLite file in the data folder]
    #[arg(long, env = "PAYHOOK_DATABASE_URL", hide_env_values = true, value_name = "URL")]
    pub database_url: Option<SecretString>,
    /// Holds the SQLite file and the generated master key
    #[arg(long, env = "PAYHOOK_DATA_DIR", default_value = "./payhook-data", value_name = "DIR")]
    pub data_dir: PathBuf,
    /// Base64 of 32 bytes, which encrypts secrets; required for PostgreSQL. Prefer the variable: flags show in `ps`
    #[arg(long, env = "PAYHOOK_MASTER_KEY", hide_env_values = true, value_name = "KEY")]
    pub master_key: Option<SecretString>,
    /// A shell command that prints the master key, such as a KMS client
    #[arg(long, env = "PAYHOOK_MASTER_KEY_COMMAND", conflicts_with = "master_key", value_name = "COMMAND")]
    pub master_key_command: Option<String>,
    /// Connections to the database; a dispatcher on PostgreSQL opens one more to listen
    #[arg(long, env = "PAYHOOK_DATABASE_CONNECTIONS", default_value_t = 10, value_parser = between::<u32>(2, 1000), value_name = "N")]
    pub database_connections: u32,
    /// Whether a transaction pooler stands before PostgreSQL, for when that cannot be found out
    #[arg(long, env = "PAYHOOK_DATABASE_POOLER", default_value = "auto", value_parser = pooler(), value_name = "KIND")]
    pub database_pooler: Pooler,
    /// A migration that stands for the next release's
    #[arg(long, env = "PAYHOOK_TEST_NEXT_MIGRATION", hide = true)]
    pub test_next_migration: Option<PathBuf>,
}

#[derive(Debug, Clone, Args)]
pub struct ServerSettings {
    /// Address to serve on [default: 127.0.0.1:8080; for `dispatcher`, 127.0.0.1:8081]
    #[arg(long, env = "PAYHOOK_LISTEN", value_name = "HOST:PORT")]
    pub listen: Option<String>,
    /// The origin at which browsers reach the dashboard, for portal links [default: the one that the request came to]
    #[arg(long, env = "PAYHOOK_PUBLIC_URL", value_parser = origin, value_name = "URL")]
    pub public_url: Option<String>,
    /// An admin key of 16 characters or more [default: generated at the first start, and printed once]
    #[arg(long, env = "PAYHOOK_ADMIN_KEY", hide_env_values = true, value_name = "KEY")]
    pub admin_key: Option<SecretString>,
    /// A folder of provider files to add to the built-in ones
    #[arg(long, env = "PAYHOOK_PROVIDERS_DIR", value_name = "DIR")]
    pub providers_dir: Option<PathBuf>,
    /// Take events from here too: kafka://, amqp(s)://, sqs+https:// or postgres://; may be repeated. Prefer the variable, with spaces between them
    #[arg(long = "source", env = "PAYHOOK_SOURCE", hide_env_values = true, value_delimiter = ' ', value_name = "URL")]
    pub sources: Vec<SecretString>,
    /// Which events a new webhook takes unless it or its key says: live, test or both
    #[arg(long, env = "PAYHOOK_DEFAULT_MODE", default_value = "both", value_parser = mode(), value_name = "MODE")]
    pub default_mode: Mode,
    /// Dotted paths in an event's data whose values can be searched for; an empty value names none
    #[arg(
        long,
        env = "PAYHOOK_REFERENCE_PATHS",
        default_value = "id,orderId,externalOrderId,merchantTradeNo,txnId",
        value_delimiter = ',',
        value_name = "PATH,…"
    )]
    pub reference_paths: Vec<String>,
    /// Refuse events and subscriptions that the event catalogue does not know, and data that breaks its schema
    #[arg(long, env = "PAYHOOK_STRICT_EVENT_TYPES", value_parser = BoolishValueParser::new())]
    pub strict_event_types: bool,
    /// After SIGTERM, fail /readyz for this long while still serving, so that a load balancer can move away
    #[arg(long, env = "PAYHOOK_DRAIN_SECONDS", default_value_t = 0, value_parser = between::<u64>(0, 3600), value_name = "N")]
    pub drain_seconds: u64,
    /// Send receivers a `traceparent` header; needs OTEL_EXPORTER_OTLP_ENDPOINT
    #[arg(long, env = "PAYHOOK_PROPAGATE_TRACES", value_parser = BoolishValueParser::new())]
    pub propagate_traces: bool,
    /// For trying things out: --allow-http, and webhooks may be on this machine
    #[arg(long, env = "PAYHOOK_DEV", value_parser = BoolishValueParser::new())]
    pub dev: bool,
    /// A file that holds a number of milliseconds to add to the clock
    #[arg(long, env = "PAYHOOK_TEST_CLOCK_FILE", hide = true)]
    pub test_clock_file: Option<PathBuf>,
    /// A file of `ADDRESS NAME` lines that replaces DNS
    #[arg(long, env = "PAYHOOK_TEST_HOSTS_FILE", hide = true)]
    pub test_hosts_file: Option<PathBuf>,
    #[command(flatten)]
    pub database: DatabaseSettings,
    #[command(flatten)]
    pub network: NetworkSettings,
    #[command(flatten)]
    pub delivery: DeliverySettings,
    #[command(flatten)]
    pub limits: LimitSettings,
    #[command(flatten)]
    pub portal: PortalSettings,
    #[command(flatten)]
    pub privacy: PrivacySettings,
}

#[derive(Debug, Clone, Args)]
#[command(next_help_heading = "Outgoing connections")]
pub struct NetworkSettings {
    /// Let webhooks use http://
    #[arg(long, env = "PAYHOOK_ALLOW_HTTP", value_parser = BoolishValueParser::new())]
    pub allow_http: bool,
    /// Ranges that webhooks may reach though they are not public
    #[arg(long, env = "PAYHOOK_ALLOW_NETWORKS", value_parser = networks, value_name = "CIDR,…")]
    pub allow_networks: Vec<Networks>,
    /// Send every delivery through this HTTP proxy; HTTPS_PROXY and its like are ignored
    #[arg(long, env = "PAYHOOK_PROXY", hide_env_values = true, value_name = "URL")]
    pub proxy: Option<SecretString>,
    /// The local address that deliveries leave from
    #[arg(long, env = "PAYHOOK_SOURCE_ADDRESS", value_name = "IP")]
    pub source_address: Option<IpAddr>,
    /// PEM certificates to trust beside the public ones and the system's
    #[arg(long, env = "PAYHOOK_CA_FILE", value_name = "FILE")]
    pub ca_file: Option<PathBuf>,
    /// A PEM file with a certificate and its private key, for receivers that want mutual TLS; a webhook's own wins
    #[arg(long, env = "PAYHOOK_CLIENT_CERTIFICATE", value_name = "FILE")]
    pub client_certificate: Option<PathBuf>,
    /// The source ranges that GET /api/v1/egress lists for merchants' firewalls
    #[arg(long, env = "PAYHOOK_EGRESS_RANGES", value_parser = networks, value_name = "CIDR,…")]
    pub egress_ranges: Vec<Networks>,
}

#[derive(Debug, Clone, Args)]
#[command(next_help_heading = "Delivery")]
pub struct DeliverySettings {
    /// How long a dead dispatcher's work waits for another; a live one renews
    #[arg(long, env = "PAYHOOK_LEASE_SECONDS", default_value_t = 30, value_parser = between::<u64>(1, 86_400), value_name = "N")]
    pub lease_seconds: u64,
    /// Requests that one dispatcher has in flight at most
    #[arg(long, env = "PAYHOOK_MAX_IN_FLIGHT", default_value_t = 2048, value_parser = count(), value_name = "N")]
    pub max_in_flight: usize,
    /// Failed attempts in a row after which a webhook counts as failing
    #[arg(long, env = "PAYHOOK_FAILING_AFTER_ATTEMPTS", default_value_t = 3, value_parser = between::<u32>(1, 1 << 30), value_name = "N")]
    pub failing_after_attempts: u32,
    /// Disable a webhook after nothing but failure for this long; 0 never does
    #[arg(long, env = "PAYHOOK_DISABLE_AFTER_SECONDS", default_value_t = 432_000, value_name = "N")]
    pub disable_after_seconds: u64,
    /// Let merchants give their webhooks a transformation in JavaScript
    #[arg(long, env = "PAYHOOK_MERCHANT_SCRIPTS", value_parser = BoolishValueParser::new())]
    pub merchant_scripts: bool,
}

#[derive(Debug, Clone, Args)]
#[command(next_help_heading = "Limits")]
pub struct LimitSettings {
    /// Bytes of an event's data
    #[arg(long, env = "PAYHOOK_MAX_EVENT_BYTES", default_value_t = 1 << 20, value_parser = count(), value_name = "N")]
    pub max_event_bytes: usize,
    /// Levels of nesting in an event's data
    #[arg(long, env = "PAYHOOK_MAX_NESTING", default_value_t = 64, value_parser = between::<usize>(1, 128), value_name = "N")]
    pub max_nesting: usize,
    /// Events in a batch
    #[arg(long, env = "PAYHOOK_MAX_BATCH_EVENTS", default_value_t = 1000, value_parser = count(), value_name = "N")]
    pub max_batch_events: usize,
    /// Bytes of a batch
    #[arg(long, env = "PAYHOOK_MAX_BATCH_BYTES", default_value_t = 16 << 20, value_parser = count(), value_name = "N")]
    pub max_batch_bytes: usize,
    /// Characters of a URL
    #[arg(long, env = "PAYHOOK_MAX_URL_LENGTH", default_value_t = 2048, value_parser = between::<usize>(1, 16_000), value_name = "N")]
    pub max_url_length: usize,
    /// Webhooks of one merchant
    #[arg(long, env = "PAYHOOK_MAX_WEBHOOKS", default_value_t = 100, value_parser = count(), value_name = "N")]
    pub max_webhooks: usize,
    /// Waits in a retry schedule
    #[arg(long, env = "PAYHOOK_MAX_SCHEDULE_WAITS", default_value_t = 50, value_parser = count(), value_name = "N")]
    pub max_schedule_waits: usize,
    /// Bytes of a receiver's answer that are read and kept
    #[arg(long, env = "PAYHOOK_MAX_RESPONSE_BYTES", default_value_t = 4096, value_parser = between::<usize>(64, 1 << 20), value_name = "N")]
    pub max_response_bytes: usize,
    /// Requests a second for a merchant's key, on each API node
    #[arg(long, env = "PAYHOOK_KEY_RATE_LIMIT", default_value = "100", value_name = "N")]
    pub key_rate_limit: NonZeroU32,
    /// Time for a client to send its request, and that an idle connection is kept
    #[arg(long, env = "PAYHOOK_REQUEST_TIMEOUT_SECONDS", default_value_t = 30, value_parser = between::<u64>(1, 3600), value_name = "N")]
    pub request_timeout_seconds: u64,
}

fn between<T: TryFrom<u64>>(least: u64, most: u64) -> RangedU64ValueParser<T> {
    RangedU64ValueParser::new().range(least..=most)
}

pub fn mode() -> impl TypedValueParser<Value = Mode> {
    PossibleValuesParser::new(Mode::ALL.iter().map(|mode| mode.as_str())).try_map(|name| name.parse::<Mode>())
}

fn pooler() -> impl TypedValueParser<Value = Pooler> {
    PossibleValuesParser::new(["auto", "none", "transaction"]).map(|name| match name.as_str() {
        "none" => Pooler::None,
        "transaction" => Pooler::Transaction,
        _ => Pooler::Auto,
    })
}

fn count() -> RangedU64ValueParser<usize> {
    between(1, 1 << 29)
}

#[derive(Debug, Clone)]
pub struct Networks(Vec<IpNet>);

/// A lone address is a range of one.
fn networks(text: &str) -> Result<Networks, String> {
    let ranges = text.split(',').map(str::trim).filter(|range| !range.is_empty()).map(|range| {
        let parsed = range.parse().or_else(|_| range.parse::<IpAddr>().map(IpNet::from));
        parsed.map_err(|_| format!("`{range}` is not a CIDR range such as 10.1.0.0/16"))
    });
    ranges.collect::<Result<_, _>>().map(Networks)
}

fn origin(text: &str) -> Result<String, &'static str> {
    let url = url::Url::parse(text.trim()).ok().filter(|url| matches!(url.scheme(), "http" | "https"));
    let origin = url.as_ref().map(|url| url.origin().ascii_serialization());
    origin
        .filter(|origin| url.is_some_and(|url| url.as_str().strip_suffix('/') == Some(origin)))
        .ok_or("must be an origin such as https://webhooks.example.com, with no path")
}

fn flatten(lists: &[Networks]) -> Vec<IpNet> {
    lists.iter().flat_map(|list| list.0.iter().copied()).collect()
}

impl ServerSettings {
    /// What the parser cannot check.
    pub fn check(&self) -> anyhow::Result<()> {
        anyhow::ensure!(
            self.dev
                || (self.test_clock_file.is_none()
                    && self.test_hosts_file.is_none()
                    && self.database.test_next_migration.is_none()),
            "the --test-… settings need --dev"
        );
        if let Some(key) = &self.admin_key {
            NewKey::new(Role::Admin, None, None, Some(key.expose_secret()))
                .map_err(|invalid| anyhow::anyhow!("PAYHOOK_ADMIN_KEY {}", invalid.reason))?;
        }
        self.privacy.retention().and(self.sources()).and(self.api()).map(drop)
    }

    pub fn rules(&self) -> Rules {
        let (network, limits) = (&self.network, &self.limits);
        let paths = self.reference_paths.iter().map(|path| path.trim().to_owned());
        Rules {
            reference_paths: paths.filter(|path| !path.is_empty()).collect(),
            strict_event_types: self.strict_event_types,
            guard: Guard {
                allow_http: network.allow_http || self.dev,
                allow_loopback: self.dev,
                allow_networks: flatten(&network.allow_networks),
            },
            limits: Limits {
                max_event_bytes: limits.max_event_bytes,
                max_nesting: limits.max_nesting,
                max_batch_events: limits.max_batch_events,
                max_batch_bytes: limits.max_batch_bytes,
                max_url_length: limits.max_url_length,
                max_webhooks: limits.max_webhooks,
                max_schedule_waits: limits.max_schedule_waits,
            },
        }
    }

    pub fn api(&self) -> anyhow::Result<payhook_api::Config> {
        Ok(payhook_api::Config {
            redaction: Redaction::new(&self.privacy.redact_paths, &self.rules().reference_paths).map(Into::into),
            oidc: self.privacy.oidc(self.dev, self.network.ca_file.as_deref())?,
            rules: self.rules(),
            admin_key: self.admin_key.clone(),
            key_rate_limit: self.limits.key_rate_limit,
            request_timeout: Duration::from_secs(self.limits.request_timeout_seconds),
            default_mode: self.default_mode,
            egress_ranges: flatten(&self.network.egress_ranges),
            public_url: self.public_url.clone(),
            portal: self.portal.for_api(),
            sending: self.dispatcher(),
            draining: Default::default(),
        })
    }

    pub fn sources(&self) -> anyhow::Result<Vec<Configured>> {
        let urls = Vec::from_iter(self.sources.iter().flat_map(|url| url.expose_secret().split_whitespace()));
        if urls.is_empty() {
            return Ok(Vec::new());
        }
        let ca_file = self.network.ca_file.clone();
        let network = Network { http: crate::http_client::builder(ca_file.as_deref())?.build()?, ca_file };
        urls.into_iter().map(|url| Configured::parse(url, &network)).collect()
    }

    pub fn dispatcher(&self) -> payhook_dispatcher::Config {
        let delivery = &self.delivery;
        let disable_after = Some(Duration::from_secs(delivery.disable_after_seconds)).filter(|after| !after.is_zero());
        payhook_dispatcher::Config {
            lease: Duration::from_secs(delivery.lease_seconds),
            max_in_flight: delivery.max_in_flight,
            health: HealthPolicy { failing_after_attempts: delivery.failing_after_attempts, disable_after },
            merchant_scripts: delivery.merchant_scripts,
            shares_certificate: self.network.client_certificate.is_some(),
            max_response_bytes: self.limits.max_response_bytes,
        }
    }

    /// `None` without `--smtp-url`.
    pub fn mailer(&self) -> anyhow::Result<Option<Mailer>> {
        let (smtp_url, from) = match (&self.portal.smtp_url, self.portal.mail_from.clone()) {
            (Some(url), Some(from)) => (url.expose_secret().to_owned(), from),
            (None, None) => return Ok(None),
            _ => anyhow::bail!("--smtp-url and --mail-from need each other"),
        };
        let egress_ranges = flatten(&self.network.egress_ranges).iter().map(ToString::to_string).collect();
        let (ca_file, brand) = (self.network.ca_file.clone(), self.portal.brand());
        Mailer::new(MailSettings { smtp_url, from, ca_file, brand, egress_ranges })
            .map(Some)
            .map_err(anyhow::Error::msg)
    }

    pub fn egress(&self) -> anyhow::Result<Egress> {
        let proxy = self.network.proxy.as_ref().map(|url| url.expose_secret().trim().parse());
        Ok(Egress {
            guard: self.rules().guard,
            proxy: proxy.transpose().map_err(|error| anyhow::anyhow!("--proxy is not a URL: {error}"))?,
            source_address: self.network.source_address,
            ca_file: self.network.ca_file.clone(),
            client_certificate: self.network.client_certificate.clone(),
            hosts_file: self.test_hosts_file.clone(),
            max_response_bytes: self.limits.max_response_bytes,
        })
    }
}
