//! Running the `payhook` binary.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus, Stdio};
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering};

use nix::unistd::Pid;

use super::dispatchers::Dispatchers;
use super::janitor::Janitor;
use super::{ADMIN_KEY, Api, Signal, eventually};

/// The binary under test. `PAYHOOK_TEST_BINARY` names another, such as a release build.
pub fn binary() -> PathBuf {
    let path = std::env::var_os("PAYHOOK_TEST_BINARY").unwrap_or_else(|| env!("CARGO_BIN_EXE_payhook").into());
    fs::canonicalize(&path).unwrap_or_else(|error| panic!("{path:?}: {error}"))
}

/// A command line and its environment, which holds no `PAYHOOK_*` from outside.
#[derive(Clone)]
pub struct Launch {
    folder: PathBuf,
    arguments: Vec<String>,
    environment: BTreeMap<String, String>,
    /// A shell command that prepares the process.
    prelude: Option<String>,
    dispatchers: Dispatchers,
}

impl Launch {
    pub(super) fn new(folder: &Path, dispatchers: Dispatchers) -> Self {
        Self {
            folder: folder.to_owned(),
            arguments: Vec::new(),
            environment: BTreeMap::new(),
            prelude: None,
            dispatchers,
        }
    }

    pub fn args(mut self, arguments: impl IntoIterator<Item = impl ToString>) -> Self {
        self.arguments.extend(arguments.into_iter().map(|argument| argument.to_string()));
        self
    }

    pub fn env(mut self, variable: &str, value: impl ToString) -> Self {
        self.environment.insert(variable.to_owned(), value.to_string());
        self
    }

    /// A setting by its flag's name less the dashes: `set("lease-seconds", 2)`.
    pub fn set(self, name: &str, value: impl ToString) -> Self {
        self.env(&variable(name), value)
    }

    pub fn unset(mut self, name: &str) -> Self {
        self.environment.remove(&variable(name));
        self
    }

    pub fn without_settings(self) -> Self {
        Self { environment: BTreeMap::new(), ..self }
    }

    /// Production's safe defaults. Real DNS comes back with them, so use no names but `localhost`.
    pub fn without_dev(self) -> Self {
        self.unset("dev").unset("test-hosts-file").unset("test-clock-file")
    }

    /// Runs under the shell's `ulimit`, such as `ulimit("-n 64")`.
    pub fn ulimit(mut self, limit: &str) -> Self {
        self.prelude = Some(format!("ulimit {limit}"));
        self
    }

    /// Runs with a signal ignored, such as `ignoring("XFSZ")`.
    pub fn ignoring(mut self, signal: &str) -> Self {
        self.prelude = Some(format!("trap '' {signal}"));
        self
    }

    /// Runs under a program that becomes it, such as `through("nice")`.
    pub fn through(mut self, program: &str) -> Self {
        self.prelude = Some(format!(r#"set -- "$0" "$@" && exec {program} "$@""#));
        self
    }

    pub fn command(&self) -> Command {
        let mut command = Command::new(binary());
        if let Some(prelude) = &self.prelude {
            command = Command::new("sh");
            command.arg("-c").arg(format!(r#"{prelude} && exec "$0" "$@""#)).arg(binary());
        }
        for (name, _) in std::env::vars_os()
            .filter(|(name, _)| ["PAYHOOK_", "OTEL_"].iter().any(|start| name.to_string_lossy().starts_with(start)))
        {
            command.env_remove(name);
        }
        command.args(&self.arguments).envs(&self.environment).current_dir(&self.folder).stdin(Stdio::null());
        command
    }

    /// Starts a server and waits until it listens.
    pub async fn start(self) -> Process {
        let mut process = self.spawn();
        process.wait_until_listening(0).await;
        process
    }

    /// Runs a command to its end.
    pub async fn run(self) -> Finished {
        let mut process = self.spawn();
        let status = process.wait().await;
        Finished { status, stdout: process.stdout(), stderr: process.stderr() }
    }

    /// Starts a process and waits for nothing.
    pub fn spawn(self) -> Process {
        static NEXT: AtomicU32 = AtomicU32::new(0);
        let logs = self.folder.join(format!("process-{}", NEXT.fetch_add(1, Ordering::Relaxed)));
        let (child, janitor) = self.spawn_child(&logs);
        Process { api: Api::new("", ADMIN_KEY), launch: self, logs, child, janitor, alive: None }
    }

    fn spawn_child(&self, logs: &Path) -> (Child, Janitor) {
        let log = |stream| File::options().create(true).append(true).open(logs.with_extension(stream)).unwrap();
        let child = self.command().stdout(log("stdout")).stderr(log("stderr")).spawn().unwrap();
        let janitor = Janitor::new(Command::new("sh"), &format!("kill -9 {}", child.id()));
        (child, janitor)
    }
}

fn variable(setting: &str) -> String {
    format!("PAYHOOK_{}", setting.replace('-', "_").to_uppercase())
}

#[derive(Debug)]
pub struct Finished {
    pub status: ExitStatus,
    pub stdout: String,
    pub stderr: String,
}

impl Finished {
    /// Checks that it succeeded, and gives its standard output.
    #[track_caller]
    pub fn succeeded(self) -> String {
        assert!(self.status.success(), "{self:#?}");
        self.stdout
    }

    /// Checks that it failed, without a panic, in words that include `cause`.
    #[track_caller]
    pub fn failed_with(self, cause: &str) -> String {
        assert!(!self.status.success() && !self.stderr.contains("panicked"), "{self:#?}");
        assert!(self.stderr.contains(cause), "no {cause:?} in {self:#?}");
        self.stderr
    }
}

/// Killed on drop. A failing test shows the end of its log.
pub struct Process {
    /// A client with the admin key. It and its clones follow the process through restarts.
    pub api: Api,
    launch: Launch,
    logs: PathBuf,
    child: Child,
    janitor: Janitor,
    /// From when it listens until it is known to have ended.
    alive: Option<Arc<()>>,
}

impl Process {
    pub fn pid(&self) -> u32 {
        self.child.id()
    }

    pub fn signal(&self, signal: Signal) {
        nix::sys::signal::kill(Pid::from_raw(self.pid() as i32), signal).unwrap();
    }

    pub fn exit_status(&mut self) -> Option<ExitStatus> {
        self.child.try_wait().unwrap().inspect(|_| {
            self.janitor.dismiss();
            self.alive = None;
        })
    }

    pub async fn wait(&mut self) -> ExitStatus {
        eventually("payhook to exit", async || self.exit_status()).await
    }

    /// Sends SIGTERM and checks that it exits cleanly.
    pub async fn stop(&mut self) {
        self.signal(Signal::SIGTERM);
        let status = self.wait().await;
        assert!(status.success(), "{status}");
    }

    /// `kill -9`.
    pub fn kill(&mut self) {
        self.janitor.dismiss();
        self.alive = None;
        self.child.kill().ok();
        self.child.wait().ok();
    }

    /// Starts it again with the same settings, after a clean stop if it still runs.
    pub async fn restart(&mut self) {
        if self.exit_status().is_none() {
            self.stop().await;
        }
        let printed = self.stdout().len();
        (self.child, self.janitor) = self.launch.spawn_child(&self.logs);
        self.wait_until_listening(printed).await;
    }

    async fn wait_until_listening(&mut self, printed: usize) {
        let origin = eventually("payhook to listen", async || {
            assert_eq!(self.exit_status(), None, "payhook exited at start");
            let stdout = self.stdout();
            let (_, rest) = stdout[printed..].split_once("listening on ")?;
            Some(rest.split_once(char::is_whitespace)?.0.to_owned())
        });
        let origin = origin.await;
        self.api.move_to(&origin);
        if ["serve", "dispatcher"].contains(&self.launch.arguments[0].as_str()) {
            self.launch.dispatchers.add(self.api.clone(), self.alive.insert(Arc::default()));
        }
    }

    /// All that it has printed, over all its restarts.
    pub fn stdout(&self) -> String {
        self.read_log("stdout")
    }

    pub fn stderr(&self) -> String {
        self.read_log("stderr")
    }

    fn read_log(&self, stream: &str) -> String {
        String::from_utf8_lossy(&fs::read(self.logs.with_extension(stream)).unwrap_or_default()).into_owned()
    }

    /// Its peak resident memory, on systems that tell.
    pub fn peak_memory_mib(&self) -> Option<u64> {
        peak_memory_mib(self.pid())
    }
}

pub fn peak_memory_mib(pid: u32) -> Option<u64> {
    let status = fs::read_to_string(format!("/proc/{pid}/status")).ok()?;
    let kib: u64 = status.split_once("VmHWM:")?.1.split_whitespace().next()?.parse().ok()?;
    Some(kib / 1024)
}

impl Drop for Process {
    fn drop(&mut self) {
        self.kill();
        let log = self.stderr();
        if std::thread::panicking() {
            let lines: Vec<_> = log.lines().collect();
            let tail = lines[lines.len().saturating_sub(30)..].join("\n");
            eprintln!("--- log of payhook {} ---\n{tail}", self.launch.arguments.join(" "));
        } else {
            assert!(!log.contains("panicked at"), "payhook panicked:\n{log}");
        }
    }
}
