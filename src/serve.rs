//! `serve`, `api` and `dispatcher`: start-up, wiring and a clean stop.

use std::io::Write;
use std::net::{SocketAddr, TcpListener};
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use payhook_dispatcher::{Dispatcher, Mailer};
use payhook_shared::key::{NewKey, Role};
use payhook_shared::provider::Providers;
use payhook_shared::store::Store;
use secrecy::{ExposeSecret, SecretString};
use tokio::task::JoinSet;
use tokio_util::sync::CancellationToken;

use crate::settings::ServerSettings;
use crate::test_clock::follow_test_clock;
use crate::traces::Exporter;
use crate::{database, logging};

/// File descriptors kept from deliveries, for the database, the API's clients and name look-ups.
const RESERVED_FILES: u64 = 256;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Part {
    Api,
    Dispatcher,
    Both,
}

/// A process that is ready to serve, with its address bound.
pub struct Server {
    pub store: Store,
    pub address: SocketAddr,
    part: Part,
    settings: ServerSettings,
    listener: TcpListener,
    dispatcher: Option<Dispatcher>,
    mailer: Option<Mailer>,
}

pub async fn run(part: Part, settings: ServerSettings) -> Result<()> {
    let traces = Exporter::start(settings.propagate_traces)?;
    let server = Server::prepare(part, settings).await?;
    let stop = stop_on_signal()?;
    let first_key = if part == Part::Dispatcher { None } else { first_admin_key(&server).await? };
    // Nobody may be reading, which is no reason to stop.
    let _ = std::io::stdout().write_all(greeting(&server, first_key.as_ref()).as_bytes());
    let result = server.run(stop).await;
    if let Some(traces) = traces {
        traces.stop().await;
    }
    result
}

impl Server {
    pub async fn prepare(part: Part, settings: ServerSettings) -> Result<Server> {
        settings.check()?;
        let files = rlimit::increase_nofile_limit(u64::MAX).unwrap_or(u64::MAX);
        let providers = Providers::load(settings.providers_dir.as_deref())?;
        settings.portal.check(&providers)?;
        let mailer = settings.mailer()?;
        for provider in providers.iter() {
            provider.warnings().iter().for_each(|warning| tracing::warn!(provider = provider.name(), "{warning}"));
        }
        let store = database::open(&settings.database, providers, true).await?;
        if settings.privacy.encrypt_payloads {
            store.seal_payloads().await.context("cannot begin to seal payloads")?;
        }
        follow_test_clock(store.clock(), &settings);
        let mut config = settings.dispatcher();
        let affordable = usize::try_from(files - RESERVED_FILES.min(files / 2)).unwrap_or(usize::MAX);
        if part != Part::Api && affordable < config.max_in_flight {
            tracing::warn!(
                "the limit of {files} open files allows only {affordable} requests in flight; raise it (ulimit -n)"
            );
            config.max_in_flight = affordable;
        }
        let dispatcher =
            if part == Part::Api { None } else { Some(Dispatcher::new(store.clone(), config, settings.egress()?)?) };
        let listen = settings.listen.as_deref().unwrap_or(if part == Part::Dispatcher {
            "127.0.0.1:8081"
        } else {
            "127.0.0.1:8080"
        });
        let listener =
            TcpListener::bind(listen.trim()).with_context(|| format!("cannot listen on {listen} (--listen)"))?;
        Ok(Server { store, address: listener.local_addr()?, part, settings, listener, dispatcher, mailer })
    }

    /// Once `asked` to stop, it drains, finishes the requests in hand and records the deliveries in flight.
    pub async fn run(self, asked: CancellationToken) -> Result<()> {
        let Server { store, part, settings, listener, dispatcher, mailer, address } = self;
        let (config, stop) = (settings.api()?, CancellationToken::new());
        let outdated = store.run_as_node(node_name(part, address), env!("CARGO_PKG_VERSION"));
        let (draining, drain) = (config.draining.clone(), Duration::from_secs(settings.drain_seconds));
        let drained = async move {
            asked.cancelled().await;
            draining.store(true, Ordering::Relaxed);
            tokio::time::sleep(drain).await;
        };
        let is_outdated = async {
            let _stop_the_rest = stop.clone().drop_guard();
            tokio::select! { () = drained => false, () = stop.cancelled() => false, () = outdated => true }
        };
        let housekeeping = store
            .writing_runtime()
            .spawn(store.clone().keep_house_with(settings.rules(), settings.privacy.retention()?));
        tokio::spawn(logging::count_dropped_lines(store.clone()));
        let mailing = mailer.map(|mailer| tokio::spawn(mailer.run(store.clone(), stop.clone())));
        let (rules, mut sources) = (Arc::new(settings.rules()), JoinSet::new());
        for source in settings.sources()? {
            sources.spawn(source.follow(store.clone(), rules.clone(), stop.clone()));
        }
        let dispatching = dispatcher.map(|dispatcher| tokio::spawn(dispatcher.run(stop.clone())));
        // If any part ends by itself, the process must not go on looking healthy.
        let serving = async {
            let _stop_the_rest = stop.clone().drop_guard();
            match part {
                Part::Dispatcher => payhook_api::serve_health(store.clone(), config, listener, stop.clone()).await,
                Part::Api | Part::Both => payhook_api::serve(store.clone(), config, listener, stop.clone()).await,
            }
        };
        let dispatching = async {
            let Some(task) = dispatching else { return Ok(()) };
            let _stop_the_rest = stop.clone().drop_guard();
            task.await
        };
        let reading = async {
            let Some(Some(first)) = stop.run_until_cancelled(sources.join_next()).await else { return Ok(()) };
            stop.cancel();
            first
        };
        let (served, dispatched, read, is_outdated) = tokio::join!(serving, dispatching, reading, is_outdated);
        // What is not settled by then comes again.
        let _ = tokio::time::timeout(Duration::from_secs(10), sources.join_all()).await;
        if let Some(mailing) = mailing {
            // A mail that is cut short here is sent again.
            let _ = tokio::time::timeout(Duration::from_secs(3), mailing).await;
        }
        housekeeping.abort();
        // A clean close folds SQLite's log into its file; nothing is lost without one.
        let _ = tokio::time::timeout(Duration::from_secs(5), store.close()).await;
        ensure!(!is_outdated, "the database's upgrade has been finished, which refuses this release; upgrade payhook");
        served.context("the HTTP server failed")?;
        read.context("reading a source failed")?;
        dispatched.context("the dispatcher failed")
    }
}

fn node_name(part: Part, address: SocketAddr) -> String {
    let command = match part {
        Part::Api => "api",
        Part::Dispatcher => "dispatcher",
        Part::Both => "serve",
    };
    let host = std::fs::read_to_string("/proc/sys/kernel/hostname").unwrap_or_else(|_| address.ip().to_string());
    format!("{command} on {}:{}", host.trim(), address.port())
}

/// Makes one if this is the database's first start and the operator has set none.
async fn first_admin_key(server: &Server) -> Result<Option<SecretString>> {
    let key = NewKey::new(Role::Admin, None, Some("First admin key"), None)?;
    let key = Some(key).filter(|_| server.settings.admin_key.is_none());
    let is_first = server.store.issue_first_admin_key(key.as_ref()).await.context("cannot write to the database")?;
    Ok(key.filter(|_| is_first).map(|key| key.text))
}

fn greeting(server: &Server, first_key: Option<&SecretString>) -> String {
    let (address, version) = (server.address, env!("CARGO_PKG_VERSION"));
    let mut text = format!("payhook {version} listening on http://{address}\n");
    let Some(key) = first_key.map(ExposeSecret::expose_secret) else { return text };
    text += &format!(
        r#"
Your admin key, shown only this once:

  export KEY={key}

Next, register a webhook and publish an event to it:

  curl http://{address}/api/v1/webhooks -H "Authorization: Bearer $KEY" \
    -d '{{"merchantId": "shop-1", "url": "https://YOUR-SITE/hook", "events": ["*"]}}'
  curl http://{address}/api/v1/events -H "Authorization: Bearer $KEY" \
    -d '{{"merchantId": "shop-1", "type": "payment.succeeded", "data": {{"amount": 0.01}}}}'

Or sign in with the key at http://{address}/dashboard
"#
    );
    if !server.settings.dev {
        text += "For a receiver on this machine, or on http://, start with --dev.\n";
    }
    text
}

/// Whether the process was started with SIGHUP ignored, as by `nohup`, which a handler would undo.
#[cfg(unix)]
fn ignores_hangup() -> bool {
    let status = std::fs::read_to_string("/proc/self/status").unwrap_or_default();
    let ignored = status.lines().find_map(|line| u64::from_str_radix(line.strip_prefix("SigIgn:")?.trim(), 16).ok());
    // Where that cannot be told, the signal is left alone.
    ignored.is_none_or(|signals| signals & 1 == 1)
}

/// The first SIGTERM, SIGHUP or Ctrl-C asks for a clean stop; a second ends the process at once.
pub fn stop_on_signal() -> Result<CancellationToken> {
    #[cfg(unix)]
    let mut signalled = {
        use tokio::signal::unix::{SignalKind, signal};
        let (mut terminate, mut interrupt) = (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
        let mut hangup = (!ignores_hangup()).then(|| signal(SignalKind::hangup())).transpose()?;
        async move || {
            // A closing terminal sends it twice, so only the first counts.
            let hung_up = async { hangup.take()?.recv().await };
            tokio::select! { _ = terminate.recv() => {}, _ = interrupt.recv() => {}, Some(()) = hung_up => {} }
        }
    };
    #[cfg(not(unix))]
    let signalled = async || drop(tokio::signal::ctrl_c().await);
    let stop = CancellationToken::new();
    let asked = stop.clone();
    tokio::spawn(async move {
        signalled().await;
        tracing::info!("stopping once the work in flight is recorded");
        asked.cancel();
        signalled().await;
        std::process::exit(1);
    });
    Ok(stop)
}
