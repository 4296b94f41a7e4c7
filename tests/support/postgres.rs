//! Throwaway PostgreSQL clusters.

use std::fs;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicU32, Ordering};

use nix::unistd::{Uid, User};

use super::janitor::Janitor;
use super::programs::find_program;
use super::{skip, unused_port};

/// A cluster on loopback whose user `postgres` needs no password. It is stopped and removed on drop, or when the
/// test process ends.
pub struct Postgres {
    pub port: u16,
    programs: PathBuf,
    folder: PathBuf,
    databases: AtomicU32,
    _janitor: Janitor,
}

impl Postgres {
    /// The cluster that ordinary tests share. Nothing crashes it, so it does without fsync.
    pub(super) fn shared() -> Option<&'static Self> {
        static SHARED: OnceLock<Postgres> = OnceLock::new();
        let programs = server_programs()?;
        Some(SHARED.get_or_init(|| Self::create(programs, "fsync = off\nmax_connections = 1000")))
    }

    /// A cluster for one test to crash and restart; see `Site::on`. `None` means that the test is skipped.
    pub fn private() -> Option<Self> {
        Some(Self::create(server_programs()?, "max_connections = 200"))
    }

    /// A streaming standby of this cluster, named `standby`.
    pub fn standby(&self) -> Self {
        // Or the checkpoint after a crash could remove what the standby has yet to fetch.
        self.configure("wal_keep_size = 1GB");
        self.reload();
        let standby = Self::unstarted(self.programs.clone());
        standby.follow(self);
        standby
    }

    /// Starts this stopped cluster anew, as a copy of `primary` that follows it.
    pub fn follow(&self, primary: &Self) {
        fs::remove_dir_all(self.data_dir()).ok();
        let source = format!("port={} application_name=standby", primary.port);
        self.run(
            "pg_basebackup",
            &["-d", &source, "-D", "data", "--write-recovery-conf", "--checkpoint=fast", "--no-sync"],
        );
        self.configure(&format!("port = {}", self.port));
        self.start();
    }

    pub fn promote(&self) {
        self.run("pg_ctl", &["promote", "--wait"]);
    }

    /// Adds to its settings, which hold from its next start or `reload`.
    pub fn configure(&self, settings: &str) {
        let path = self.data_dir().join("postgresql.auto.conf");
        fs::write(&path, format!("{}\n{settings}\n", fs::read_to_string(&path).unwrap())).unwrap();
    }

    pub fn reload(&self) {
        self.run("pg_ctl", &["reload"]);
    }

    /// Puts a file that only the server may read into its data folder.
    pub fn give_file(&self, name: &str, content: &str) {
        let mut shell = command_in(&self.data_dir(), Path::new("sh"));
        assert!(shell.args(["-c", r#"umask 077; printf %s "$1" >"$0""#, name, content]).status().unwrap().success());
    }

    fn unstarted(programs: PathBuf) -> Self {
        let folder = tempfile::Builder::new().prefix("payhook-postgres-").tempdir().unwrap().keep();
        if let Some(user) = unprivileged_user() {
            nix::unistd::chown(&folder, Some(user.uid), Some(user.gid)).unwrap();
        }
        let mut shell = command_in(&folder, Path::new("sh"));
        shell.env("PG_CTL", programs.join("pg_ctl")).env("FOLDER", &folder);
        let janitor = Janitor::new(shell, r#""$PG_CTL" stop -m immediate; rm -rf "$FOLDER""#);
        let port = unused_port();
        Self { port, programs, folder, databases: AtomicU32::new(0), _janitor: janitor }
    }

    fn create(programs: PathBuf, settings: &str) -> Self {
        let cluster = Self::unstarted(programs);
        let port = cluster.port;
        cluster.run("initdb", &["-U", "postgres", "-A", "trust", "-E", "UTF8", "--no-locale", "--no-sync"]);
        let settings =
            format!("port = {port}\nlisten_addresses = '127.0.0.1'\nunix_socket_directories = ''\n{settings}\n");
        fs::write(cluster.data_dir().join("postgresql.auto.conf"), settings).unwrap();
        cluster.start();
        cluster
    }

    pub fn start(&self) {
        self.run("pg_ctl", &["start", "--wait", "--log", "log"]);
    }

    /// Ends every server process with no checkpoint, so that the next start must recover.
    pub fn crash(&self) {
        self.run("pg_ctl", &["stop", "--wait", "--mode", "immediate"]);
    }

    pub fn data_dir(&self) -> PathBuf {
        self.folder.join("data")
    }

    pub fn url(&self, database: &str) -> String {
        format!("postgres://postgres@127.0.0.1:{}/{database}", self.port)
    }

    /// Makes an empty database and gives its name.
    pub fn create_database(&self) -> String {
        let name = format!("test_{}", self.databases.fetch_add(1, Ordering::Relaxed));
        self.run("createdb", &[&name]);
        name
    }

    pub(super) fn drop_database(&self, name: &str) {
        self.command("dropdb").args(["--force", name]).output().ok();
    }

    /// One of PostgreSQL's programs, aimed at this cluster.
    pub fn command(&self, program: &str) -> Command {
        let mut command = command_in(&self.folder, &self.programs.join(program));
        command.env("PGHOST", "127.0.0.1").env("PGPORT", self.port.to_string()).env("PGUSER", "postgres");
        command
    }

    fn run(&self, program: &str, args: &[&str]) {
        let output = self.command(program).args(args).output().unwrap();
        let log = || fs::read_to_string(self.folder.join("log")).unwrap_or_default();
        assert!(output.status.success(), "{program} {args:?}: {}{}", String::from_utf8_lossy(&output.stderr), log());
    }
}

pub fn command_in(folder: &Path, program: &Path) -> Command {
    let mut command = Command::new(program);
    command.env_clear().env("PATH", std::env::var_os("PATH").unwrap_or_default()).env("LC_ALL", "C");
    command.current_dir(folder).env("PGDATA", folder.join("data"));
    if let Some(user) = unprivileged_user() {
        command.uid(user.uid.as_raw()).gid(user.gid.as_raw());
    }
    command
}

/// PostgreSQL refuses to run as root.
pub fn unprivileged_user() -> Option<User> {
    let mut users = ["postgres", "nobody"].into_iter().filter_map(|name| User::from_name(name).ok()?);
    Uid::effective().is_root().then(|| users.next().expect("a user to run PostgreSQL as"))
}

/// The folder of the server's programs, which Debian keeps off the PATH.
pub fn server_programs() -> Option<PathBuf> {
    let on_path = find_program("initdb").and_then(|initdb| Some(initdb.canonicalize().ok()?.parent()?.to_owned()));
    let found = on_path.or_else(|| {
        let versions = fs::read_dir("/usr/lib/postgresql").ok()?.flatten();
        versions.map(|version| version.path().join("bin")).filter(|folder| folder.join("initdb").is_file()).max()
    });
    if found.is_none() {
        skip("the PostgreSQL server");
    }
    found
}
