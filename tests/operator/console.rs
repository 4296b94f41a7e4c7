//! Slips at the console.

use nix::sys::signal::Signal;

use crate::support::*;

#[apply(on_both_databases)]
async fn a_mistyped_variable_is_named_and_so_is_the_database(site: Site) {
    let with_typo = |command| site.payhook(command).env("PAYHOOK_RETENTION_DAY", 30).env("PAYHOOK_SERVICE_HOST", "x");
    let server = with_typo("serve").start().await;
    for said in ["did you mean PAYHOOK_RETENTION_DAYS?", "made a new, empty installation", "using the "] {
        eventually(said, async || server.stderr().contains(said)).await;
    }
    let report = with_typo("doctor").run().await.stdout;
    assert!(report.contains("did you mean PAYHOOK_RETENTION_DAYS?") && !report.contains("SERVICE_HOST"), "{report}");
    for path in ["/healthz", "/readyz"] {
        assert_eq!(Reply::to(server.api.without_key().request("HEAD", path)).await.status, 200);
    }
}

#[tokio::test]
async fn a_hangup_stops_cleanly_unless_it_is_ignored() {
    let (site, gate) = (Site::sqlite(), Gate::closed());
    let (mut server, receiver) = (site.serve().await, Receiver::behind(&gate));
    server.api.create_webhook(json!({"url": receiver.url()})).await;
    let event = server.api.publish(json!({})).await;
    receiver.wait_for(1).await;
    server.signal(Signal::SIGHUP);
    // Tests that run under `nohup` pass that on.
    if std::fs::read_to_string("/proc/self/status")
        .unwrap()
        .lines()
        .any(|line| line.starts_with("SigIgn") && line.ends_with(['1', '3', '5', '7']))
    {
        server.signal(Signal::SIGTERM);
    }
    eventually("the stop to begin", async || server.stderr().contains("stopping once")).await;
    gate.open();
    assert!(server.wait().await.success());

    let server = site.payhook("api").ignoring("HUP").start().await;
    let status = std::fs::read_to_string(format!("/proc/{}/status", server.pid())).unwrap();
    let ignored = status.split_once("SigIgn:").unwrap().1.split_whitespace().next().unwrap();
    assert_eq!(u64::from_str_radix(ignored, 16).unwrap() & 1, 1, "SIGHUP is no longer ignored");
    server.signal(Signal::SIGHUP);

    assert_eq!(server.api.delivery(event.delivery_id()).await["status"], "succeeded");
}

#[tokio::test]
async fn output_into_a_closed_pipe_ends_quietly() {
    let site = Site::sqlite();
    for command in ["migrate", "keys list", "export", "resume", "completions bash", "listen --listen 127.0.0.1:0"] {
        let (reader, writer) = std::io::pipe().unwrap();
        drop(reader);
        let output = site
            .payhook(command)
            .set("log-level", "off")
            .command()
            .stdout(writer)
            .stderr(std::process::Stdio::piped())
            .spawn()
            .unwrap()
            .wait_with_output()
            .unwrap();
        assert!(output.status.success() && output.stderr.is_empty(), "{command}: {output:?}");
    }
}

#[tokio::test]
async fn a_backup_can_be_repeated_and_a_move_warns_of_a_running_api() {
    let site = Site::sqlite();
    let mut server = site.payhook("api").start().await;
    let copy = |to: &str| site.payhook("copy").set("from", &site.database_url).set("to", to);
    for count in 1..=2 {
        server.api.publish(json!({})).await;
        let backup = format!("sqlite://{}", site.path("backup.db").display());
        let run = copy(&backup).args(["--replace"]).run().await;
        assert_eq!(run.stderr, "", "cron would mail it");
        run.succeeded();
        let mut restored = site.payhook("api").set("database-url", &backup).start().await;
        assert_eq!(restored.api.list("events").await.len(), count);
        copy(&backup).args(["--replace"]).run().await.failed_with("is in use");
        restored.stop().await;
    }
    copy(&site.database_url).args(["--replace"]).run().await.failed_with("the source itself");
    let (Some(first), Some(second)) = (Site::postgres(), Site::postgres()) else { return };
    assert!(copy(&first.database_url).run().await.stderr.contains("payhook is running on the source"));
    server.stop().await;
    assert!(!copy(&second.database_url).run().await.stderr.contains("payhook is running"));
}
