//! `payhook doctor`: checks an installation, with the server's own settings, and changes nothing.

use std::fmt::Display;

use anyhow::{Result, ensure};
use indicatif::HumanBytes;
use payhook_shared::finding::{Finding, Level};
use payhook_shared::provider::Providers;
use payhook_shared::store::{Database, Engine, Store};

use super::master_key::NEXT_KEY_FILE;
use crate::database;
use crate::output::print;
use crate::settings::ServerSettings;
use crate::test_clock::follow_test_clock;

const LOW_DISK_BYTES: u64 = 1 << 30;

#[derive(Default)]
struct Report {
    text: String,
    failures: usize,
}

impl Report {
    fn ok(&mut self, check: &str, finding: impl Display) {
        self.text += &format!("ok    {check:12} {finding}\n");
    }

    fn warn(&mut self, check: &str, finding: impl Display, fix: &str) {
        self.text += &format!("warn  {check:12} {finding}\n{:19}fix: {fix}\n", "");
    }

    fn fail(&mut self, check: &str, finding: impl Display, fix: &str) {
        self.failures += 1;
        self.text += &format!("FAIL  {check:12} {finding}\n{:19}fix: {fix}\n", "");
    }

    fn add(&mut self, Finding { level, check, text, fix }: Finding) {
        match level {
            Level::Ok => self.ok(check, text),
            Level::Warn => self.warn(check, text, &fix),
            Level::Fail => self.fail(check, text, &fix),
        }
    }

    fn need<T>(&mut self, check: &str, result: Result<T, impl Into<anyhow::Error>>, fix: &str) -> Option<T> {
        result.map_err(|error| self.fail(check, format!("{:#}", error.into()), fix)).ok()
    }
}

pub async fn run(settings: &ServerSettings, strays: &[String]) -> Result<()> {
    let mut report = Report::default();
    strays.iter().for_each(|stray| report.warn("settings", stray, "correct its name, or unset it"));
    check_settings(&mut report, settings, strays.is_empty());
    let providers = Providers::load(settings.providers_dir.as_deref());
    let providers = report.need("providers", providers, "correct that file, or --providers-dir");
    for provider in providers.iter().flat_map(Providers::iter) {
        for warning in provider.warnings() {
            report.warn("providers", format!("{}: {warning}", provider.name()), "correct that file");
        }
    }
    if let Some(providers) = &providers {
        report.need("providers", settings.portal.check(providers), "correct that setting");
    }
    check_mail(&mut report, settings).await;
    let connect = async {
        database::require_existing(&settings.database)?;
        database::connect(&settings.database).await
    };
    let fix = "run doctor with the server's settings and user, and see that the database is up";
    if let Some(database) = report.need("database", connect.await, fix) {
        let checked = check_database(&mut report, settings, &database, providers).await;
        report.need("database", checked, "see the database's own log, and that this user may read payhook's tables");
        database.close().await;
    }
    let printed = print(report.text);
    ensure!(report.failures == 0, "{} of the checks failed", report.failures);
    printed
}

fn check_settings(report: &mut Report, settings: &ServerSettings, all_are_known: bool) {
    let valid = settings
        .check()
        .and_then(|()| Ok(settings.egress()?.check()?))
        .and_then(|()| crate::traces::check(settings.propagate_traces));
    if report.need("settings", valid, "correct that setting; `payhook serve --help` describes each").is_none() {
        return;
    }
    if settings.dev {
        report.warn("settings", "--dev lets merchants' webhooks call this machine", "drop --dev in production");
    } else if all_are_known {
        report.ok("settings", "valid");
    }
}

async fn check_mail(report: &mut Report, settings: &ServerSettings) {
    let Some(Some(mailer)) = report.need("mail", settings.mailer(), "correct that setting") else { return };
    match mailer.probe().await {
        Ok(()) => report.ok("mail", "its server answers"),
        Err(cause) => {
            report.fail("mail", format!("its server cannot be used: {cause}"), "mend the mail server or --smtp-url")
        }
    }
}

async fn check_database(
    report: &mut Report,
    settings: &ServerSettings,
    database: &Database,
    providers: Option<Providers>,
) -> Result<()> {
    let storage = database.storage().await?;
    report.ok("database", if database.engine() == Engine::Sqlite { "SQLite answers" } else { "PostgreSQL answers" });
    check_disk(report, settings, storage.bytes)?;
    let known = database::migrations(&settings.database)?.len();
    if !check_format(report, known, database.format_version().await?, database.oldest_format().await?) {
        return Ok(());
    }
    let faults = database.setting_faults().await?;
    faults.iter().cloned().for_each(|finding| report.add(finding));
    if let Some(store) = unlock(report, settings, database, providers).await? {
        follow_test_clock(store.clock(), settings);
        let findings = store.findings().await?.into_iter();
        findings
            .filter(|finding| faults.iter().all(|fault| fault.text != finding.text))
            .for_each(|finding| report.add(finding));
        let retention = settings.privacy.retention().unwrap_or_default();
        store.retention_finding(&retention).await?.into_iter().for_each(|finding| report.add(finding));
        if let Some(archive) = retention.archive
            && report
                .need("archive", archive.probe().await, "mend the store, its credentials or --archive-url")
                .is_some()
        {
            report.ok("archive", "its store answers");
        }
    }
    Ok(())
}

fn check_disk(report: &mut Report, settings: &ServerSettings, bytes: u64) -> Result<()> {
    let kept = settings.privacy.retention_days.map_or("for ever".to_owned(), |days| format!("for {days} days"));
    let finding = format!("the database takes {} and keeps events {kept}", HumanBytes(bytes));
    match database::file(&settings.database)?.map(fs4::available_space).transpose()? {
        None => report.ok("disk", finding),
        Some(free) if free >= LOW_DISK_BYTES.max(bytes / 10) => {
            report.ok("disk", format!("{finding}; {} is free", HumanBytes(free)));
        }
        Some(free) => report.warn(
            "disk",
            format!("{finding}; only {} is free", HumanBytes(free)),
            "add space, or set or shorten --retention-days",
        ),
    }
    Ok(())
}

/// Whether this binary can read the tables.
fn check_format(report: &mut Report, known: usize, version: usize, oldest: usize) -> bool {
    let finding = format!("the database has format version {version}, and this payhook has {known}");
    if version < known {
        report.fail("migrations", finding, "run `payhook migrate`, or start the server");
    } else if oldest > known {
        report.fail("migrations", finding, "upgrade payhook");
    } else if oldest < version {
        let fix = "once every node has the new release and you will not go back, run its `payhook migrate --finish`";
        report.warn("migrations", format!("the upgrade to format {version} is open"), fix);
    } else {
        report.ok("migrations", format!("format version {version}"));
    }
    (oldest..=version).contains(&known)
}

async fn unlock(
    report: &mut Report,
    settings: &ServerSettings,
    database: &Database,
    providers: Option<Providers>,
) -> Result<Option<Store>> {
    let fix = match settings.database.data_dir.join(NEXT_KEY_FILE).exists() {
        true => "a change of key was cut short; run `payhook keys rotate-master` again",
        false => {
            "give the server's key in PAYHOOK_MASTER_KEY, or restore master.key to its data folder; if it is lost, `payhook keys reset-master`"
        }
    };
    if !database.has_master_key().await? {
        if report.need("master key", database::given_master_key(&settings.database), fix).is_some() {
            report.warn("master key", "payhook has never run on this database", "start `payhook serve`");
        }
        return Ok(None);
    }
    let open = async {
        let key = database::present_master_key(&settings.database)?;
        anyhow::Ok(Store::open(database.clone(), &key, providers.map_or_else(|| Providers::load(None), Ok)?).await?)
    };
    Ok(report.need("master key", open.await, fix).inspect(|_| report.ok("master key", "opens the database")))
}
