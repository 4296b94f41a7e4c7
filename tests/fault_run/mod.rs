//! A seeded run of faults under load. The seed fixes the faults, their order and lengths, and the events; it cannot
//! fix how processes interleave. docs/guarantees.md has the command for the long run.

mod faults;
mod ledger;
mod load;
mod noise;

use std::collections::BTreeMap;
use std::time::Instant;

use rand::rngs::StdRng;
use rand::seq::SliceRandom;
use rand::{RngExt, SeedableRng};

use self::faults::{Database, Fault, Installation};
use self::ledger::EventId;
use self::load::Load;
use self::noise::Noise;
use crate::rig::wait_until_drained;
use crate::support::*;

/// The least that a run does. It also suffers each kind of fault at least once.
struct Size {
    events: usize,
    faults: usize,
    events_a_second: u32,
    noisy_webhooks: usize,
}

const SHORT: Size = Size { events: 2000, faults: 0, events_a_second: 150, noisy_webhooks: 3 };
const LONG: Size = Size { events: 1_000_000, faults: 500, events_a_second: 2000, noisy_webhooks: 20 };

/// The answers that may wait to be recorded, and the requests that the counted webhooks may have in flight.
const MOST_REPEATS_A_LEASE: usize = 2048 + 12 * 32;

fn seed() -> u64 {
    std::env::var("FAULT_SEED").map_or(1, |seed| seed.parse().expect("FAULT_SEED to be a whole number"))
}

/// Gives the number of duplicates.
async fn run(installation: &mut Installation, kinds: Vec<Fault>, size: Size) -> usize {
    let (start, mut random) = (Instant::now(), StdRng::seed_from_u64(seed()));
    let mut load = Load::start(installation.apis(), installation.outbox().await, seed(), size.events_a_second).await;
    let noise = (size.noisy_webhooks > 0).then(|| Noise::start(installation.apis(), size.noisy_webhooks));
    let (mut suffered, mut recorded) = (BTreeMap::<Fault, usize>::new(), Vec::new());
    for _ in 0..size.faults.div_ceil(kinds.len()).max(1) {
        let mut round = kinds.clone();
        round.shuffle(&mut random);
        for (index, fault) in round.into_iter().enumerate() {
            wait_for_progress(&load).await;
            // A fault later, since a dispatcher that thaws may still finish a request that it had begun.
            let earlier = std::mem::replace(&mut recorded, installation.recorded_events().await);
            load.ledger().settled.extend(earlier.iter().map(|id| EventId::parse(id)));
            installation.hold_snapshot(index >= kinds.len() / 2).await;
            println!("{:6.1} s, {} events: {fault:?}", start.elapsed().as_secs_f32(), load.ledger().accepted.len());
            installation.suffer(fault, Duration::from_millis(random.random_range(200..1500))).await;
            *suffered.entry(fault).or_default() += 1;
        }
    }
    installation.hold_snapshot(false).await;
    wait_for_progress(&load).await;
    while load.ledger().accepted.len() < size.events {
        wait_for_progress(&load).await;
    }
    load.stop_publishing().await;
    if let Some(noise) = noise {
        println!("{} recoveries ran to their end", noise.stop(&installation.site).await);
    }
    while load.ledger().backlog() > 0 {
        let backlog = load.ledger().backlog();
        eventually("the backlog to shrink", async || load.ledger().backlog() < backlog).await;
    }
    wait_until_drained(&installation.site).await;
    if suffered.contains_key(&Fault::DayPasses) {
        let mut sql = installation.site.sql().await;
        eventually("retention to drop the first events", async || sql.count("events WHERE id = '0-0'").await == 0)
            .await;
    }
    let succeeded = tokio::task::block_in_place(|| installation.archived_successes()).len();

    let ledger = load.ledger();
    let (accepted, lost, answers) = (ledger.accepted.len(), ledger.lost(), sorted(ledger.answers.clone()));
    println!(
        "seed {}, {:.0} s, {} faults: {suffered:?}",
        seed(),
        start.elapsed().as_secs_f32(),
        suffered.values().sum::<usize>()
    );
    println!("answers to publishes, by status: {answers:?}");
    println!(
        "{accepted} accepted, {} lost, {} out of order, {} duplicates",
        lost.len(),
        ledger.out_of_order.len(),
        ledger.duplicates
    );
    assert_eq!(lost, []);
    assert_eq!(ledger.out_of_order, []);
    assert_eq!(ledger.misshapen, []);
    assert_eq!((ledger.arrived.len(), succeeded), (accepted, accepted));
    assert!(answers.iter().all(|(status, _)| [0, 200, 202, 503].contains(status)));
    // A lease that breaks repeats only what it had not recorded, which for an ordered key is one event.
    let leases = installation.broken_leases(suffered.values().sum());
    assert_eq!(ledger.settled_duplicates, []);
    assert!(
        ledger.ordered_duplicates.values().all(|repeats| *repeats <= leases),
        "{leases}: {:?}",
        ledger.ordered_duplicates
    );
    assert!(ledger.duplicates <= leases * MOST_REPEATS_A_LEASE, "{leases} leases");
    ledger.duplicates
}

/// So that each fault strikes a system that is at work.
async fn wait_for_progress(load: &Load) {
    let counts = || {
        let ledger = load.ledger();
        (ledger.accepted.len(), ledger.arrived.len())
    };
    let before = counts();
    eventually("events to be accepted and to arrive", async || {
        let now = counts();
        if now.0 > before.0 + 100 && now.1 > before.1 + 100 { Ok(()) } else { Err(format!("{before:?}, then {now:?}")) }
    })
    .await;
}

async fn with_faults(database: Database) {
    let size = if std::env::var("FAULT_RUN").is_ok_and(|length| length == "long") { LONG } else { SHORT };
    let Some(mut installation) = Installation::start(database, true).await else { return };
    let kinds = installation.possible_faults();
    run(&mut installation, kinds, size).await;
    installation.assert_every_node_works().await;
}

/// Clean restarts move lanes between dispatchers, which is where a duplicate would come from.
async fn without_faults(database: Database) {
    let Some(mut installation) = Installation::start(database, false).await else { return };
    let size = Size { events_a_second: 400, noisy_webhooks: 0, ..SHORT };
    assert_eq!(run(&mut installation, (0..4).map(Fault::Redeploy).collect(), size).await, 0);
}

macro_rules! runs {
    ($($name:ident: $database:ident),*) => {$(
        mod $name {
            use super::*;

            #[tokio::test(flavor = "multi_thread", worker_threads = 2)]
            async fn no_fault_means_no_duplicate() {
                without_faults(Database::$database).await;
            }

            #[tokio::test(flavor = "multi_thread", worker_threads = 2)]
            async fn faults_lose_nothing() {
                with_faults(Database::$database).await;
            }
        }
    )*};
}

runs!(sqlite: Sqlite, postgres: Postgres, pgbouncer: PostgresBehindPgBouncer);

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
#[ignore = "takes minutes, and needs Patroni and etcd"]
async fn killing_patronis_leader_loses_nothing() {
    with_faults(Database::Patroni).await;
}
