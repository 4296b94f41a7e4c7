//! The nodes of a run, and what is done to them.

use std::io::{BufRead, BufReader};
use std::path::PathBuf;
use std::process::Stdio;

use tokio::time::sleep;

use crate::rig::*;
use crate::support::*;

/// Two API nodes and three dispatchers. `serve` is one of each, and hands work from one to the other directly.
const NODES: [&str; 4] = ["api", "serve", "dispatcher", "dispatcher"];
const CLOCK_OFFSETS: [&str; 4] = ["+2h", "-2h", "+45s", "-45s"];
const LEASE: Duration = Duration::from_secs(2);

/// A number is a place in `NODES`.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Fault {
    Kill(usize),
    KillAll,
    FreezePastLease(usize),
    RefuseWrites,
    CrashPostgres,
    CutConnections,
    /// The primary crashes, its synchronous standby is promoted, and the two swap roles.
    FailOver,
    KillLeader,
    /// What has finished becomes old enough to be archived and dropped.
    DayPasses,
    RollingRestart,
    /// Not a fault: SIGTERM and a new start.
    Redeploy(usize),
}

pub struct Installation {
    nodes: Vec<Process>,
    _pooler: Option<Pooler>,
    pub site: Site,
    clock: Clock,
    /// The platform's own database, which is a source.
    platform: Option<(Site, Postgres)>,
    postgres: Option<Postgres>,
    standby: Option<Postgres>,
    snapshot: Option<Sql>,
    patroni: Option<Patroni>,
    prlimit: PathBuf,
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Database {
    Sqlite,
    Postgres,
    PostgresBehindPgBouncer,
    Patroni,
}

impl Installation {
    /// `None` means that the test is skipped.
    pub async fn start(database: Database, for_faults: bool) -> Option<Self> {
        let prlimit = needs_program("prlimit")?;
        let postgres =
            if matches!(database, Database::Sqlite | Database::Patroni) { None } else { Some(Postgres::private()?) };
        let mut site = postgres.as_ref().map_or_else(Site::sqlite, Site::on);
        let patroni = if database == Database::Patroni { Some(Patroni::start().await?) } else { None };
        if let Some(patroni) = &patroni {
            site.set("database-url", patroni.url()).database_url = patroni.leader().await.1;
        }
        let pooler = match database {
            Database::PostgresBehindPgBouncer => Some(Pooler::in_front_of(&mut site, "default_pool_size = 10").await?),
            _ => None,
        };
        let standby = postgres.as_ref().filter(|_| for_faults && database == Database::Postgres).map(|primary| {
            primary.configure("synchronous_standby_names = 'standby'");
            let standby = primary.standby();
            primary.reload();
            let hosts = format!(":{},127.0.0.1:{}/", primary.port, standby.port);
            site.set("database-url", site.database_url.replace(&format!(":{}/", primary.port), &hosts));
            standby
        });
        if for_faults {
            site.set("lease-seconds", LEASE.as_secs());
        }
        let (clock, platform) = (site.clock(), Postgres::private().map(|cluster| (Site::on(&cluster), cluster)));
        if let Some((platform, _)) = &platform {
            platform.sql().await.execute(&platform.payhook("outbox ddl").run().await.succeeded()).await;
            site.set("source", &platform.database_url);
        }
        let archive = site.path("archive");
        std::fs::create_dir(&archive).unwrap();
        site.set("archive-url", format!("file://{}", archive.display())).set("retention-days", 1);
        site.set("encrypt-payloads", true).set("merchant-scripts", true).set("key-rate-limit", 100_000);
        let mut launches = Vec::new();
        for (command, offset) in NODES.into_iter().zip(CLOCK_OFFSETS) {
            let launch = site.payhook(command).set("listen", format!("127.0.0.1:{}", unused_port()));
            launches.push(match database {
                // SQLite's processes share a machine, and so a clock.
                Database::Sqlite => launch.ignoring("XFSZ"),
                _ => WrongClock::new(&site, offset)?.on(launch),
            });
        }
        let nodes = futures_util::future::join_all(launches.into_iter().map(Launch::start)).await;
        Some(Self {
            nodes,
            _pooler: pooler,
            site,
            clock,
            platform,
            postgres,
            standby,
            snapshot: None,
            patroni,
            prlimit,
        })
    }

    pub fn apis(&self) -> [Api; 2] {
        [0, 1].map(|node| self.nodes[node].api.clone())
    }

    pub async fn outbox(&self) -> Option<Sql> {
        Some(self.platform.as_ref()?.0.sql().await)
    }

    /// The ids of the counted events whose success the archive has, once all that has finished is in it.
    pub fn archived_successes(&self) -> Vec<String> {
        assert!(self.site.payhook("archive run").command().status().unwrap().success());
        let mut find = self.site.payhook("archive find").command().stdout(Stdio::piped()).spawn().unwrap();
        let records =
            BufReader::new(find.stdout.take().unwrap()).lines().map(|line| line.unwrap().parse::<Value>().unwrap());
        let counted = records
            .filter(|it| it.text("merchantId").starts_with("shop-") && it["deliveries"][0]["status"] == "succeeded");
        let ids = counted.map(|record| record.id().to_owned()).collect();
        assert!(find.wait().unwrap().success());
        ids
    }

    /// The most leases that can have ended with answers unrecorded. A busy machine makes some run out with no fault.
    pub fn broken_leases(&self, faults: usize) -> usize {
        let lost: usize = self.nodes.iter().map(|node| node.stderr().matches("lost the lease").count()).sum();
        lost + faults * (NODES.len() - 1)
    }

    /// Some of the latest events whose success is recorded; none if the database cannot say now.
    pub async fn recorded_events(&self) -> Vec<String> {
        let path = "deliveries?status=succeeded&limit=200";
        let page =
            Reply::try_to(self.nodes[0].api.request("GET", path)).await.map(|reply| reply.json()).unwrap_or_default();
        let counted = page["data"]
            .as_array()
            .into_iter()
            .flatten()
            .filter(|delivery| delivery.text("merchantId").starts_with("shop-"));
        counted.map(|delivery| delivery.text("eventId").to_owned()).collect()
    }

    pub fn possible_faults(&self) -> Vec<Fault> {
        if self.patroni.is_some() {
            return vec![
                Fault::KillLeader,
                Fault::KillLeader,
                Fault::KillLeader,
                Fault::KillAll,
                Fault::CutConnections,
            ];
        }
        let mut faults: Vec<_> = (0..NODES.len()).map(Fault::Kill).collect();
        faults.extend([Fault::KillAll, Fault::FreezePastLease(1), Fault::FreezePastLease(2), Fault::RefuseWrites]);
        faults.extend([Fault::DayPasses, Fault::RollingRestart]);
        if self.postgres.is_some() {
            faults.extend([Fault::CrashPostgres, Fault::CutConnections]);
        }
        faults.extend(self.standby.as_ref().map(|_| Fault::FailOver));
        faults
    }

    /// As a backup or a report would. One that a fault has ended is taken anew.
    pub async fn hold_snapshot(&mut self, hold: bool) {
        let is_open = match &mut self.snapshot {
            Some(sql) => sql.try_execute("SELECT 1").await.is_ok(),
            None => false,
        };
        if !hold {
            self.snapshot = None;
        } else if !is_open {
            let begin = if self.site.is_postgres() { "BEGIN ISOLATION LEVEL REPEATABLE READ" } else { "BEGIN" };
            let sql = self.snapshot.insert(self.site.sql().await);
            sql.execute(begin).await;
            sql.count("payhook_state").await;
        }
    }

    /// Returns when its cause is gone. Only a process that was killed is started again.
    pub async fn suffer(&mut self, fault: Fault, length: Duration) {
        match fault {
            Fault::Kill(node) => {
                self.nodes[node].kill();
                sleep(length).await;
                self.nodes[node].restart().await;
            }
            Fault::KillAll => {
                self.nodes.iter_mut().for_each(Process::kill);
                futures_util::future::join_all(self.nodes.iter_mut().map(Process::restart)).await;
            }
            Fault::FreezePastLease(node) => {
                self.nodes[node].signal(Signal::SIGSTOP);
                sleep(LEASE + length).await;
                self.nodes[node].signal(Signal::SIGCONT);
            }
            Fault::RefuseWrites => {
                self.refuse_writes(true).await;
                sleep(length).await;
                self.refuse_writes(false).await;
            }
            Fault::CrashPostgres => {
                let postgres = self.postgres.as_ref().unwrap();
                postgres.crash();
                sleep(length).await;
                postgres.start();
                if self.standby.is_some() {
                    let mut sql = self.site.sql().await;
                    let streaming = "pg_stat_replication WHERE state = 'streaming' AND sync_state = 'sync'";
                    eventually("the standby to follow again", async || sql.count(streaming).await == 1).await;
                }
            }
            Fault::CutConnections => {
                let cut = "SELECT pg_terminate_backend(pid) FROM pg_stat_activity
                    WHERE datname = current_database() AND pid <> pg_backend_pid()";
                let mut sql = self.site.sql().await;
                for _ in 0..3 {
                    sql.execute(cut).await;
                    sleep(length / 3).await;
                }
            }
            Fault::FailOver => {
                let (old, new) = (self.postgres.take().unwrap(), self.standby.take().unwrap());
                old.crash();
                sleep(length).await;
                new.promote();
                old.follow(&new);
                self.site.database_url =
                    self.site.database_url.replace(&format!(":{}/", old.port), &format!(":{}/", new.port));
                (self.postgres, self.standby) = (Some(new), Some(old));
            }
            Fault::KillLeader => {
                self.site.database_url = self.patroni.as_mut().unwrap().kill_leader(&self.nodes[0].api).await
            }
            // The archive takes whole hours.
            Fault::DayPasses => self.clock.advance(days(1) + minutes(60)).await,
            Fault::RollingRestart => {
                for node in &mut self.nodes {
                    node.restart().await;
                }
            }
            Fault::Redeploy(node) => self.nodes[node].restart().await,
        }
    }

    async fn refuse_writes(&self, refuse: bool) {
        if self.postgres.is_none() {
            let limit = if refuse { "0" } else { "unlimited" };
            return self.nodes.iter().for_each(|node| set_limit(&self.prlimit, node, "fsize", limit));
        }
        let mut sql = self.site.sql().await;
        sql.execute(&format!("ALTER SYSTEM SET default_transaction_read_only = {refuse}")).await;
        sql.execute("SELECT pg_reload_conf()").await;
    }

    /// Each node must deliver or accept by itself, or the others could be hiding that it is stuck.
    pub async fn assert_every_node_works(&mut self) {
        let ([api, serve], receiver) = (self.apis(), Receiver::answering(200));
        wait_until_accepting(&serve).await;
        api.create_webhook(json!({"url": receiver.url()})).await;
        let dispatchers = &self.nodes[1..];
        for working in dispatchers {
            let others = || dispatchers.iter().filter(|other| other.pid() != working.pid());
            for other in others() {
                freeze_between_writes(&self.site, other).await;
            }
            let event = api.publish(json!({})).await;
            api.wait_for_delivery(event.delivery_id(), "succeeded", 1).await;
            others().for_each(|other| other.signal(Signal::SIGCONT));
        }
    }
}
