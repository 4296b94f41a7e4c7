//! The `payhook` command.

mod admin;
mod database;
mod environment;
mod http_client;
mod logging;
mod output;
mod portal;
mod privacy;
mod serve;
mod settings;
mod test_clock;
mod traces;
mod trying;

use std::process::ExitCode;

use clap::{CommandFactory, Parser, Subcommand};
use tokio::runtime::{Builder, Runtime};

use crate::serve::Part;
use crate::settings::{DatabaseSettings, LogSettings, ServerSettings};

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

const AFTER_HELP: &str = "\
Start with `payhook demo` to look around, or `payhook serve` to run it.
Every flag is also an environment variable: --data-dir is PAYHOOK_DATA_DIR.
The exit code is 0 on success, 1 on failure and 2 for a wrong command line.";

/// Stores a payment platform's events, signs them and delivers them to its merchants' URLs.
#[derive(Parser)]
#[command(version = version(), after_help = AFTER_HELP)]
struct Cli {
    #[command(subcommand)]
    command: Command,
    #[command(flatten)]
    log: LogSettings,
}

#[derive(Subcommand)]
enum Command {
    /// Run the API and the dispatcher in one process
    Serve(ServerSettings),
    /// Run the API alone; it never calls a merchant
    Api(ServerSettings),
    /// Run a dispatcher alone; any number may run
    Dispatcher(ServerSettings),
    /// Apply migrations and exit; the three above also do so at start
    Migrate(admin::migrate::Options),
    /// Run a throwaway server with made-up merchants and live traffic
    Demo(trying::demo::Options),
    /// Receive deliveries here and check their signatures, or with --from forward a server's test events to localhost
    Listen(trying::listen::Options),
    /// Check a saved request's signature, and show the text that should have been signed
    Verify(trying::verify::Options),
    /// Check provider files, or print the request that one makes
    #[command(subcommand)]
    Providers(trying::providers::Command),
    /// Create, list and revoke API keys, or change the keys that seal
    #[command(subcommand)]
    Keys(admin::keys::Command),
    /// Hold all sending, on every dispatcher and across restarts; publishing goes on
    Pause(DatabaseSettings),
    /// Let sending go on after `pause`
    Resume(DatabaseSettings),
    /// Register webhooks from a file, with the server's settings; running it again doubles nothing
    Import(admin::transfer::ImportOptions),
    /// Print all webhooks, with their secrets, as `import` takes them
    Export(admin::transfer::ExportOptions),
    /// Write finished history to the archive, or find events in it
    #[command(subcommand)]
    Archive(admin::archive::Command),
    /// Help with an outbox table in another PostgreSQL
    #[command(subcommand)]
    Outbox(OutboxCommand),
    /// Check the settings, the database and the deliveries, and say how to fix what is wrong
    Doctor(ServerSettings),
    /// Copy a SQLite database to PostgreSQL, or to another file as a live backup
    Copy(admin::copy::Options),
    /// Print a shell's completion script
    Completions { shell: clap_complete::Shell },
}

#[derive(Subcommand)]
enum OutboxCommand {
    /// Print the table, for --source postgres://
    Ddl,
}

fn version() -> &'static str {
    let (number, own) = (env!("CARGO_PKG_VERSION"), database::MIGRATIONS.len());
    format!("{number} (format {own}; upgrades older ones, and runs on {} until that upgrade is finished)", own + 1)
        .leak()
}

async fn run(command: Command) -> anyhow::Result<()> {
    let strays = environment::strays(&Cli::command());
    if !matches!(command, Command::Doctor(_)) {
        strays.iter().for_each(|stray| tracing::warn!("{stray}"));
    }
    match command {
        Command::Serve(settings) => serve::run(Part::Both, settings).await,
        Command::Api(settings) => serve::run(Part::Api, settings).await,
        Command::Dispatcher(settings) => serve::run(Part::Dispatcher, settings).await,
        Command::Migrate(options) => admin::migrate::run(options).await,
        Command::Demo(options) => trying::demo::run(options, serve::stop_on_signal()?).await,
        Command::Listen(options) => trying::listen::run(options, serve::stop_on_signal()?).await,
        Command::Verify(options) => trying::verify::run(options),
        Command::Providers(command) => trying::providers::run(command),
        Command::Keys(command) => admin::keys::run(command).await,
        Command::Pause(settings) => admin::sending::set_paused(&settings, true).await,
        Command::Resume(settings) => admin::sending::set_paused(&settings, false).await,
        Command::Import(options) => admin::transfer::import(options).await,
        Command::Export(options) => admin::transfer::export(options).await,
        Command::Archive(command) => admin::archive::run(command).await,
        Command::Outbox(OutboxCommand::Ddl) => output::print(payhook_sources::OUTBOX_DDL),
        Command::Doctor(settings) => admin::doctor::run(&settings, &strays).await,
        Command::Copy(options) => admin::copy::run(options).await,
        Command::Completions { shell } => admin::print_completions(shell, Cli::command()),
    }
}

fn runtime() -> std::io::Result<Runtime> {
    // The API and the database have threads of their own, and workers beyond the free cores only wake each other.
    let workers = std::thread::available_parallelism().map_or(1, |cores| (cores.get() - 1).max(1));
    // Name look-ups, which block a thread each, get a quarter of these.
    Builder::new_multi_thread().worker_threads(workers).max_blocking_threads(1024).enable_all().build()
}

fn main() -> ExitCode {
    if payhook_shared::script::work_if_asked() {
        return ExitCode::SUCCESS;
    }
    let cli = Cli::parse();
    let logs = logging::start(&cli.log);
    let result = runtime().map_err(Into::into).and_then(|runtime| {
        let result = runtime.block_on(run(cli.command));
        runtime.shutdown_background();
        result
    });
    drop(logs);
    match result {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) if output::is_closed_pipe(&error) => ExitCode::SUCCESS,
        Err(error) => {
            output::note(format!("payhook: {error:#}"));
            ExitCode::FAILURE
        }
    }
}
