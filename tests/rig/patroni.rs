//! Three PostgreSQL nodes under Patroni, with etcd and synchronous replication.

use std::path::{Path, PathBuf};
use std::process::Stdio;

use crate::support::*;

struct Node {
    port: u16,
    api: String,
    config: PathBuf,
    data: PathBuf,
    /// Ends Patroni and its PostgreSQL with `kill -9` when dropped.
    running: Option<Janitor>,
}

pub struct Patroni {
    nodes: Vec<Node>,
    program: PathBuf,
    _etcd: Helper,
    folder: tempfile::TempDir,
}

impl Patroni {
    /// `None` means that the test is skipped.
    pub async fn start() -> Option<Self> {
        let (program, etcd, programs) = (needs_program("patroni")?, needs_program("etcd")?, server_programs()?);
        let folder = tempfile::Builder::new().prefix("payhook-patroni-").tempdir().unwrap();
        if let Some(user) = unprivileged_user() {
            nix::unistd::chown(folder.path(), Some(user.uid), Some(user.gid)).unwrap();
        }
        let (client, peer, root) =
            (unused_port(), format!("http://127.0.0.1:{}", unused_port()), folder.path().display());
        let arguments = format!(
            "--data-dir {root}/etcd --logger zap --log-outputs {root}/etcd.log --listen-client-urls http://127.0.0.1:{client} \
             --advertise-client-urls http://127.0.0.1:{client} --listen-peer-urls {peer} \
             --initial-advertise-peer-urls {peer} --initial-cluster default={peer}"
        );
        let etcd = Helper::start(&etcd, arguments.split(' '), client).await;
        let nodes = (0..3).map(|number| {
            let (port, api, data) = (unused_port(), unused_port(), folder.path().join(format!("data-{number}")));
            let (address, api) = (format!("127.0.0.1:{port}"), format!("127.0.0.1:{api}"));
            let config = json!({
                "scope": "payhook", "name": format!("node{number}"), "etcd3": {"host": format!("127.0.0.1:{client}")},
                "restapi": {"listen": api, "connect_address": api},
                "bootstrap": {
                    "dcs": {
                        "ttl": 20, "loop_wait": 2, "retry_timeout": 3, "synchronous_mode": true,
                        "synchronous_mode_strict": true, "postgresql": {"use_pg_rewind": true},
                    },
                    "initdb": [{"encoding": "UTF8"}, {"auth": "trust"}, "data-checksums"],
                },
                "postgresql": {
                    "listen": address, "connect_address": address, "data_dir": data, "bin_dir": programs,
                    "pgpass": format!("{root}/pgpass-{number}"), "parameters": {"unix_socket_directories": ""},
                    "authentication": {"superuser": {"username": "postgres"}, "replication": {"username": "postgres"}},
                },
            });
            let path = folder.path().join(format!("node-{number}.yml"));
            std::fs::write(&path, config.to_string()).unwrap();
            Node { port, api, config: path, data, running: None }
        });
        let mut cluster = Self { nodes: nodes.collect(), program, _etcd: etcd, folder };
        (0..3).for_each(|number| cluster.start_node(number));
        cluster.leader().await;
        Some(cluster)
    }

    pub fn url(&self) -> String {
        let hosts = Vec::from_iter(self.nodes.iter().map(|node| format!("127.0.0.1:{}", node.port))).join(",");
        format!("postgres://postgres@{hosts}/postgres?target_session_attrs=read-write")
    }

    #[expect(clippy::zombie_processes, reason = "the janitor ends it, and the test process ends soon after")]
    fn start_node(&mut self, number: usize) {
        let (node, folder) = (&mut self.nodes[number], self.folder.path());
        let log = || {
            Stdio::from(
                std::fs::File::options().create(true).append(true).open(node.config.with_extension("log")).unwrap(),
            )
        };
        let patroni = command_in(folder, &self.program)
            .env("PATH", "/usr/bin:/bin")
            .arg(&node.config)
            .stdout(log())
            .stderr(log())
            .spawn()
            .unwrap();
        let kill = format!(
            "kill -9 {}; kill -QUIT $(head -n 1 '{}/postmaster.pid'); sleep 1",
            patroni.id(),
            node.data.display()
        );
        node.running = Some(Janitor::new(command_in(folder, Path::new("sh")), &kill));
    }

    /// Waits for one that has two standbys, one of them synchronous. Gives its number and URL.
    pub async fn leader(&self) -> (usize, String) {
        eventually_within(3 * PATIENCE, "a leader with its standbys", async || {
            for (number, node) in self.nodes.iter().enumerate() {
                let url = format!("postgres://postgres@127.0.0.1:{}/postgres", node.port);
                let standbys = "SELECT 1 / CAST(count(*) = 2 AND bool_or(sync_state = 'sync') AS INT) FROM pg_stat_replication HAVING 1 / count(*) >= 0";
                if let Ok(connection) = <sqlx::PgConnection as sqlx::Connection>::connect(&url).await
                    && Sql::Postgres(connection).try_execute(standbys).await.is_ok()
                {
                    return Some((number, url));
                }
            }
            None
        })
        .await
    }

    /// Returns once another node leads and this one follows it. Gives the new leader's URL.
    pub async fn kill_leader(&mut self, api: &Api) -> String {
        let (old, _) = self.leader().await;
        // Patroni promotes only a standby that etcd names as synchronous, which it learns after PostgreSQL does.
        eventually("a standby that may be promoted", async || {
            let asked = self.nodes.iter().map(|node| Api::new(&format!("http://{}", node.api), "").without_key());
            let statuses = futures_util::future::join_all(asked.map(async |api| api.get("/sync").await.status)).await;
            statuses.contains(&200)
        })
        .await;
        self.nodes[old].running = None;
        eventually_within(2 * PATIENCE, "a new leader", async || api.get("/readyz").await.status == 200).await;
        self.start_node(old);
        let (new, url) = self.leader().await;
        assert_ne!(new, old);
        url
    }
}
