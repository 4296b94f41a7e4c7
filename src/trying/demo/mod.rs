//! `payhook demo`: a throwaway server with a week of history and live traffic.

mod client;
mod shops;

use std::io::Write;
use std::net::{Ipv4Addr, SocketAddr};
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering};
use std::time::Duration;

use anyhow::{Context, Result};
use clap::{Args, FromArgMatches};
use payhook_shared::clock::Clock;
use payhook_shared::provider::{Provider, Providers};
use secrecy::{ExposeSecret, SecretString};
use serde_json::{Value, json};
use tokio::net::TcpSocket;
use tokio::task::JoinSet;
use tokio::time::MissedTickBehavior;
use tokio_util::sync::CancellationToken;

use self::client::Client;
use self::shops::{Health, Order, SHOPS, Shop};
use super::Knowledge;
use super::receiver::{self, Answer};
use super::report::Checker;
use crate::serve::{Part, Server};
use crate::settings::ServerSettings;

const ANY_LOOPBACK_PORT: (Ipv4Addr, u16) = (Ipv4Addr::LOCALHOST, 0);
const PAYMENT_INTERVAL: Duration = Duration::from_millis(300);
/// As wide as a bar of the week's chart.
const HISTORY_STEP_MS: i64 = 3 * 3_600_000;
const STEPS_A_DAY: i64 = 8;
const HISTORY_STEPS: i64 = 7 * STEPS_A_DAY;
/// Short enough to watch.
const RETRY_SCHEDULE: [u32; 3] = [3, 10, 30];

#[derive(Args)]
pub struct Options {
    /// Address to serve on [default: a free port on 127.0.0.1]
    #[arg(long, value_name = "HOST:PORT")]
    listen: Option<String>,
}

pub async fn run(options: Options, stop: CancellationToken) -> Result<()> {
    let folder =
        tempfile::Builder::new().prefix("payhook-demo-").tempdir().context("cannot make a temporary folder")?;
    let admin_key = SecretString::from(format!("demo_{:032x}", rand::random::<u128>()));
    let server = Server::prepare(Part::Both, settings(options, folder.path(), admin_key.clone())?).await?;
    let (client, clock) = (Client::new(server.address, admin_key)?, server.store.clock().clone());
    clock.inject_offset(-HISTORY_STEPS * HISTORY_STEP_MS);
    // The server outlives the traffic, so that a stop never breaks a request of ours.
    let traffic_ended = CancellationToken::new();
    let traffic = async {
        let _stop_the_server = traffic_ended.clone().drop_guard();
        stop.run_until_cancelled(trade(&client, &clock)).await.unwrap_or(Ok(()))
    };
    let (served, traded) = tokio::join!(server.run(traffic_ended.clone()), traffic);
    served.and(traded)
}

/// The defaults, whatever the environment holds: it may name a real database.
fn settings(options: Options, folder: &Path, admin_key: SecretString) -> Result<ServerSettings> {
    let command = ServerSettings::augment_args(clap::Command::new("demo")).mut_args(|argument| argument.env(None));
    let mut settings = ServerSettings::from_arg_matches(&command.try_get_matches_from(["demo", "--dev"])?)?;
    settings.listen = options.listen.or_else(|| Some(SocketAddr::from(ANY_LOOPBACK_PORT).to_string()));
    settings.database.data_dir = folder.join("data");
    settings.admin_key = Some(admin_key);
    Ok(settings)
}

/// Opens the shops, then publishes their payments for ever.
async fn trade(client: &Client, clock: &Clock) -> Result<()> {
    let (providers, mut receivers) = (Providers::load(None)?, JoinSet::new());
    let mut greeting = format!("payhook demo listening on {}\n\nOpen a merchant's dashboard:\n\n", client.origin);
    for shop in &SHOPS {
        let provider = providers.get(shop.provider).context("a built-in provider is missing")?;
        let secret = provider.generate_secret();
        let address = start_receiver(shop, provider.clone(), &secret, &mut receivers)?;
        let webhook = json!({
            "merchantId": shop.merchant_id, "provider": shop.provider, "url": format!("http://{address}/hook"),
            "events": ["*"], "secret": secret.expose_secret(), "retrySchedule": RETRY_SCHEDULE,
        });
        client.post("webhooks", webhook).await?;
    }
    let next_order = trade_for_a_week(client, clock).await?;
    for shop in &SHOPS {
        let link =
            client.post("portal-links", json!({"merchantId": shop.merchant_id, "expiresInSeconds": 86_400})).await?;
        let link = link["url"].as_str().context("the portal link has no URL")?;
        greeting += &format!("  {:<12} {:<8} {:<8} {link}\n", shop.merchant_id, shop.provider, shop.health.name());
    }
    let (origin, key) = (&client.origin, client.admin_key.expose_secret());
    greeting += &format!("\nTo see them all, sign in at {origin}/dashboard with the admin key: {key}\n");
    writeln!(std::io::stdout(), "{greeting}\nCtrl-C stops the demo and deletes its data.")?;

    let mut ticks = tokio::time::interval(PAYMENT_INTERVAL);
    ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
    for (number, shop) in (next_order..).zip(SHOPS.iter().cycle()) {
        ticks.tick().await;
        client.post("events", payment(shop, number)).await?;
    }
    Ok(())
}

fn payment(shop: &Shop, number: u64) -> Value {
    let order = Order { number, cents: rand::random_range(100..20_000), paid: rand::random_bool(0.9) };
    let (event_type, data) = (shop.event)(&order);
    json!({"merchantId": shop.merchant_id, "type": event_type, "data": data})
}

/// Delivers real payments while the clock hurries through the past week. Gives the next order's number.
async fn trade_for_a_week(client: &Client, clock: &Clock) -> Result<u64> {
    let mut numbers = 1001..;
    for steps_left in (0..HISTORY_STEPS).rev() {
        // The shop that is down has been so for a day. Any longer, and it would be disabled.
        let open = SHOPS.iter().filter(|shop| shop.health != Health::Down || steps_left < STEPS_A_DAY);
        let busy = [2, 3, 6, 9, 10, 8, 5, 3][(steps_left % STEPS_A_DAY) as usize];
        let orders = open.flat_map(|shop| std::iter::repeat_n(shop, rand::random_range(busy / 2..=busy)));
        let events = Vec::from_iter(orders.zip(&mut numbers).map(|(shop, number)| payment(shop, number)));
        client.post("events/batch", json!({"events": events})).await?;
        while client.get("deliveries?status=pending&limit=1").await?["data"] != json!([]) {
            tokio::time::sleep(Duration::from_millis(5)).await;
        }
        clock.inject_offset(-steps_left * HISTORY_STEP_MS);
    }
    Ok(numbers.start)
}

fn start_receiver(
    shop: &'static Shop,
    provider: Arc<Provider>,
    secret: &SecretString,
    receivers: &mut JoinSet<std::io::Result<()>>,
) -> Result<SocketAddr> {
    if shop.health == Health::Down {
        // Bound but not listening: connections are refused, and no other program can take the port.
        let socket = TcpSocket::new_v4()?;
        socket.bind(ANY_LOOPBACK_PORT.into())?;
        let address = socket.local_addr()?;
        receivers.spawn(async move {
            let _held = socket;
            std::future::pending().await
        });
        return Ok(address);
    }
    let checker = Checker::new(provider.clone(), Some(secret.expose_secret()), Knowledge::default())?;
    let requests = AtomicU32::new(0);
    let (address, server) = receiver::bind(&SocketAddr::from(ANY_LOOPBACK_PORT).to_string(), move |request| {
        let holds = checker.check(None, &request.headers, &String::from_utf8_lossy(&request.body)).holds();
        match shop.health {
            Health::Flaky(status, body) if holds && requests.fetch_add(1, Ordering::Relaxed) % 3 == 1 => {
                Answer::new(status, body)
            }
            _ => Answer::for_signature(&provider, holds),
        }
    })?;
    receivers.spawn(server);
    Ok(address)
}
