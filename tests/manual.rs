//! Runs the manual's examples as a reader would: the blocks marked `sh example` under one heading, after the page's
//! `sh setup`. They must succeed, and print each line of the `text output` under that heading or at the page's top.

use std::process::{Command, Stdio};

use nix::unistd::Pid;

use crate::support::*;

/// Their examples need another server, so they have tests of their own.
const WITH_SERVERS: [&str; 2] = ["sources.md", "postgres.md"];

fn blocks(text: &str, kind: &str) -> String {
    text.split(&format!("```{kind}\n")).skip(1).map(|rest| rest.split_once("```").unwrap().0).collect()
}

fn read(page: &str) -> String {
    std::fs::read_to_string(repository_path("docs").join(page)).unwrap()
}

/// The page's top, and then what is under each heading, with the heading.
fn sections(text: &str) -> impl Iterator<Item = &str> {
    text.split("\n## ")
}

pub async fn follow(mut site: Site, page: &str, heading: &str, variables: &[(&str, &str)]) {
    let (Some(_), Some(_), text) = (needs_program("curl"), needs_program("jq"), read(page)) else { return };
    let section = sections(&text).find(|section| section.starts_with(heading)).unwrap();
    let script = blocks(&text, "sh setup") + &blocks(section, "sh example");
    let expected = [section, sections(&text).next().unwrap()]
        .map(|part| blocks(part, "text output"))
        .into_iter()
        .find(|it| !it.is_empty());

    let address = format!("127.0.0.1:{}", unused_port());
    site.set("listen", &address).set("data-dir", "payhook-data");
    if !site.is_postgres() {
        site.unset("database-url").unset("master-key");
    }
    let _server = if ["payhook serve", "payhook api"].iter().any(|it| script.contains(it)) {
        None
    } else {
        Some(site.serve().await)
    };
    std::fs::create_dir(site.path("bin")).unwrap();
    std::os::unix::fs::symlink(binary(), site.path("bin/payhook")).unwrap();
    std::os::unix::fs::symlink(repository_path("examples"), site.path("examples")).unwrap();
    let path = format!("{}:{}", site.path("bin").display(), std::env::var("PATH").unwrap());

    let (settings, mut shell) = (site.payhook("").command(), Command::new("bash"));
    shell.envs(settings.get_envs().filter_map(|(name, value)| Some((name, value?)))).envs(variables.iter().copied());
    shell
        .env("PATH", path)
        .env("PAYHOOK", format!("http://{address}"))
        .env("KEY", ADMIN_KEY)
        .env("NO_PROXY", "*")
        .env("no_proxy", "*");
    let log = std::fs::File::create(site.path("printed")).unwrap();
    shell
        .args(["-euo", "pipefail", "-c", &script])
        .current_dir(site.path(""))
        .stdin(Stdio::null())
        .stdout(log.try_clone().unwrap())
        .stderr(log);
    let mut shell = tokio::process::Command::from(shell).process_group(0).spawn().unwrap();
    let group = Pid::from_raw(shell.id().unwrap() as i32);
    let status = tokio::time::timeout(2 * PATIENCE, shell.wait()).await;
    nix::sys::signal::killpg(group, Signal::SIGKILL).ok();

    let printed = std::fs::read_to_string(site.path("printed")).unwrap();
    let is_right = expected.expect("an example to say what it prints").lines().all(|line| printed.contains(line));
    assert!(
        matches!(status, Ok(Ok(status)) if status.success()) && is_right,
        "{page}, {heading}: {status:?}\n{printed}"
    );
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn every_example_prints_what_its_page_says() {
    let pages = std::fs::read_dir(repository_path("docs"))
        .unwrap()
        .map(|file| file.unwrap().file_name().into_string().unwrap());
    for page in sorted(pages).into_iter().filter(|page| page.ends_with(".md") && !WITH_SERVERS.contains(&&**page)) {
        for section in sections(&read(&page)).filter(|section| section.contains("```sh example")) {
            follow(Site::sqlite(), &page, section.lines().next().unwrap(), &[]).await;
        }
    }
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn the_first_start_on_postgres_works_as_its_page_says() {
    let (Some(postgres), Some(_)) = (Postgres::private(), needs_program("openssl")) else { return };
    let variables = [("PGHOST", "127.0.0.1"), ("PGPORT", &postgres.port.to_string())];
    follow(Site::sqlite(), "postgres.md", "# PostgreSQL", &variables).await;
}
