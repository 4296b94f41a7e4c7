//! One test's installation: a folder, a database, and the settings that its processes share.

use std::collections::BTreeMap;
use std::fs;
use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, Ordering};

use tempfile::TempDir;

use super::dispatchers::Dispatchers;
use super::{Api, Clock, Launch, Postgres, Process, Sql};

pub const ADMIN_KEY: &str = "test-admin-key-0123456789";
pub const MASTER_KEY: &str = "AAECAwQFBgcICQoLDA0ODxAREhMUFRYXGBkaGxwdHh8=";

/// Its processes run with `--dev`, on free ports, and resolve only the names given to [`Site::set_hosts`].
pub struct Site {
    pub database_url: String,
    settings: BTreeMap<String, String>,
    launched: AtomicBool,
    dispatchers: Dispatchers,
    shared_database: Option<(&'static Postgres, String)>,
    folder: TempDir,
}

impl Site {
    pub fn sqlite() -> Self {
        Self::new(None)
    }

    /// A database in the shared cluster. `None` means that the test is skipped.
    pub fn postgres() -> Option<Self> {
        let cluster = Postgres::shared()?;
        let name = cluster.create_database();
        let mut site = Self::new(Some(cluster.url(&name)));
        site.shared_database = Some((cluster, name));
        Some(site)
    }

    /// A database in a private cluster.
    pub fn on(cluster: &Postgres) -> Self {
        Self::new(Some(cluster.url(&cluster.create_database())))
    }

    fn new(database_url: Option<String>) -> Self {
        let folder = tempfile::Builder::new().prefix("payhook-test-").tempdir().unwrap();
        let root = folder.path().display().to_string();
        let database_url = database_url.unwrap_or_else(|| format!("sqlite://{root}/payhook.db"));
        let settings = [
            ("database-url", database_url.as_str()),
            ("data-dir", &format!("{root}/data")),
            ("listen", "127.0.0.1:0"),
            ("admin-key", ADMIN_KEY),
            ("master-key", MASTER_KEY),
            ("dev", "true"),
            ("test-hosts-file", &format!("{root}/hosts")),
        ];
        let settings = settings.map(|(name, value)| (name.to_owned(), value.to_owned())).into();
        let site = Self {
            database_url,
            settings,
            launched: AtomicBool::new(false),
            dispatchers: Dispatchers::default(),
            shared_database: None,
            folder,
        };
        site.set_hosts(&[("127.0.0.1", "localhost")]);
        site
    }

    /// A variable that is no setting of payhook's own.
    pub fn env(&mut self, variable: &str, value: impl ToString) {
        self.settings.insert(variable.to_owned(), value.to_string());
    }

    pub fn is_postgres(&self) -> bool {
        self.database_url.starts_with("postgres")
    }

    /// A path in the site's folder, which is also its processes' working directory.
    pub fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    /// Replaces a file in the site's folder in one step, and gives its path.
    pub fn write(&self, name: &str, content: impl AsRef<[u8]>) -> String {
        let path = self.path(name);
        replace_file(&path, content.as_ref());
        path.display().to_string()
    }

    /// A setting, by its flag's name less the dashes, for every process started from now on.
    pub fn set(&mut self, name: &str, value: impl ToString) -> &mut Self {
        self.settings.insert(name.to_owned(), value.to_string());
        self
    }

    pub fn unset(&mut self, name: &str) -> &mut Self {
        self.settings.remove(name);
        self
    }

    /// Replaces the stub resolver's `(address, name)` pairs, for running processes too.
    pub fn set_hosts(&self, hosts: &[(&str, &str)]) {
        self.write("hosts", hosts.iter().map(|(address, name)| format!("{address} {name}\n")).collect::<String>());
    }

    /// Injects a clock that the test can move.
    pub fn clock(&mut self) -> Clock {
        assert!(!*self.launched.get_mut(), "take the clock before starting a process");
        let file = self.write("clock", "0");
        self.set("test-clock-file", &file);
        Clock::new(file.into())
    }

    /// A `payhook` command line with the site's settings, such as `site.payhook("keys list").run()`.
    pub fn payhook(&self, arguments: &str) -> Launch {
        self.launched.store(true, Ordering::Relaxed);
        let launch = Launch::new(self.folder.path(), self.dispatchers.clone()).args(arguments.split_whitespace());
        self.settings.iter().fold(launch, |launch, (name, value)| match name.starts_with(char::is_uppercase) {
            true => launch.env(name, value),
            false => launch.set(name, value),
        })
    }

    pub async fn serve(&self) -> Process {
        self.payhook("serve").start().await
    }

    /// One `api` and two `dispatcher` processes.
    pub async fn cluster(&self) -> Cluster {
        let start = |command| self.payhook(command).start();
        let (api_process, first, second) = tokio::join!(start("api"), start("dispatcher"), start("dispatcher"));
        Cluster { api: api_process.api.clone(), api_process, dispatchers: [first, second] }
    }

    /// Waits until every dispatcher has seen each change so far, and has claimed, read and recorded all that it will.
    pub async fn catch_up(&self) {
        self.dispatchers.catch_up().await;
    }

    /// The tables in which a row holds `text`, as text or as bytes.
    pub async fn tables_with(&self, text: &str) -> Vec<String> {
        let (mut sql, mut found) = (self.sql().await, Vec::new());
        let tables = match self.is_postgres() {
            true => "SELECT tablename FROM pg_tables WHERE schemaname = 'public'",
            false => "SELECT name FROM sqlite_schema WHERE type = 'table'",
        };
        let hex = String::from_iter(text.bytes().map(|byte| format!("{byte:02x}")));
        // Provider files are the operator's own words.
        for table in sql.rows(tables).await.concat().into_iter().filter(|table| table != "payhook_provider_files") {
            let values = sql.rows(&format!("SELECT * FROM {table}")).await.concat();
            found.extend(values.iter().any(|value| value.contains(text) || value.contains(&hex)).then_some(table));
        }
        found
    }

    /// A connection of the test's own to the site's database.
    pub async fn sql(&self) -> Sql {
        Sql::connect(&self.database_url).await
    }
}

impl Drop for Site {
    fn drop(&mut self) {
        if let Some((cluster, name)) = &self.shared_database {
            cluster.drop_database(name);
        }
    }
}

pub struct Cluster {
    pub api: Api,
    pub api_process: Process,
    pub dispatchers: [Process; 2],
}

impl Cluster {
    /// Stops every running process with SIGTERM, then starts them all again.
    pub async fn restart(&mut self) {
        let [first, second] = &mut self.dispatchers;
        let mut processes = [&mut self.api_process, first, second];
        let running = processes.iter_mut().filter_map(|process| process.exit_status().is_none().then_some(process));
        futures_util::future::join_all(running.map(|process| process.stop())).await;
        futures_util::future::join_all(processes.map(Process::restart)).await;
    }
}

pub(super) fn replace_file(path: &std::path::Path, content: &[u8]) {
    fs::create_dir_all(path.parent().unwrap()).unwrap();
    let draft = path.with_extension("draft");
    fs::write(&draft, content).unwrap();
    fs::rename(draft, path).unwrap();
}
