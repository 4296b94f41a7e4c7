use std::collections::BTreeSet;

use crate::support::*;

#[tokio::test]
async fn exit_codes_tell_success_from_failure_and_misuse() {
    let site = Site::sqlite();
    let version = site.payhook("--version").run().await.succeeded();
    assert!(version.starts_with(concat!("payhook ", env!("CARGO_PKG_VERSION"), " (format 3; ")), "{version}");
    for (arguments, code, cause) in [
        ("", 2, "Usage"),
        ("serv", 2, "'serve'"),
        ("serve --retention-days 0", 2, "--retention-days"),
        ("keys create --role root", 2, "admin, publish, manage, read"),
        ("keys list", 1, "there is no database at"),
        ("migrate --database-url mysql://x", 1, "sqlite:// or postgres://"),
        ("migrate --database-url sqlite::memory:", 1, "needs a file"),
        ("migrate --database-url sqlite://", 1, "needs a file"),
        ("migrate --database-url sqlite://x.db?mode=memory", 1, "needs a file"),
        ("migrate --database-url sqlite://x.db?mode=rwc&immutable=1", 1, r#"remove the option "immutable=1""#),
        ("migrate --database-url sqlite://%FF", 1, "not UTF-8"),
    ] {
        let finished = site.payhook(arguments).run().await;
        assert_eq!(finished.status.code(), Some(code), "{finished:#?}");
        finished.failed_with(cause);
    }
    assert!(!site.path("payhook.db").exists());
}

#[tokio::test]
async fn a_sqlite_url_names_its_file_however_it_is_written() {
    let site = Site::sqlite();
    for (url, file) in [
        ("sqlite://a.db?mode=rwc", "a.db"),
        ("sqlite:b.db", "b.db"),
        ("sqlite://caf%C3%A9%20%3F.db", "café ?.db"),
        ("sqlite://file:c.db", "file:c.db"),
    ] {
        let mut command = site.payhook("migrate").set("database-url", url).command();
        assert!(command.current_dir(site.path("")).output().unwrap().status.success(), "{url}");
        assert!(site.path(file).metadata().unwrap().len() > 0, "{url}");
    }
}

#[tokio::test]
async fn bash_completes_commands() {
    let Some(bash) = needs_program("bash") else { return };
    let site = Site::sqlite();
    let script = site.payhook("completions bash").run().await.succeeded();
    let ask = r#"COMP_WORDS=(payhook keys rot) COMP_CWORD=2; _payhook payhook rot keys; echo "${COMPREPLY[@]}""#;
    let output = std::process::Command::new(bash).arg(site.write("complete.sh", script + ask)).output().unwrap();
    assert_eq!(String::from_utf8_lossy(&output.stdout).trim(), "rotate-master rotate-data");
}

#[tokio::test]
async fn every_setting_has_its_variable_and_its_row_in_the_manual() {
    let help = Site::sqlite().payhook("serve --help").run().await.succeeded();
    let flags =
        help.lines().filter(|line| line.starts_with("      --")).flat_map(|line| line.split_whitespace().next());
    let flags: BTreeSet<&str> = flags.collect();
    for flag in &flags {
        assert!(help.contains(&format!("PAYHOOK_{}", flag[2..].replace('-', "_").to_uppercase())), "{flag}");
    }
    let manual = std::fs::read_to_string(repository_path("docs/settings.md")).unwrap();
    let rows = manual.lines().filter(|line| line.starts_with("| `--")).flat_map(|line| line.split('`').nth(1));
    assert_eq!(flags, rows.collect());
    assert!(!help.contains(MASTER_KEY) && !help.contains(ADMIN_KEY));
}
