//! Runs the scripts in `browser/`, which drive Chromium.

use tokio::sync::Mutex;

use crate::support::*;

/// A browser takes both cores of a small machine.
static ONE_AT_A_TIME: Mutex<()> = Mutex::const_new(());

async fn run(script: &str, site: Site) {
    run_beside(script, site, 0).await;
}

/// The script may start a platform's own site on `platform_port`.
async fn run_beside(script: &str, mut site: Site, platform_port: u16) {
    let (Some(node), Some(chromium)) = (needs_program("node"), needs_program("chromium")) else { return };
    if !repository_path(".ci/node/node_modules/playwright-core").exists() {
        return skip("playwright-core (npm ci --prefix .ci/node)");
    }
    let _turn = ONE_AT_A_TIME.lock().await;
    site.clock();
    // The scripts click faster than a person.
    let server = site.set("key-rate-limit", 10_000).serve().await;
    let mut command = tokio::process::Command::new(node);
    command.arg(repository_path("tests/dashboard/browser").join(script)).kill_on_drop(true);
    command.env("CHROMIUM", chromium).env("ORIGIN", server.api.url("/").trim_end_matches('/'));
    command.env("ADMIN_KEY", ADMIN_KEY).env("CLOCK_FILE", site.path("clock"));
    command.env("PLATFORM_PORT", platform_port.to_string());
    let output = tokio::time::timeout(10 * PATIENCE, command.output()).await.unwrap().unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&[output.stdout, output.stderr].concat()));
}

#[apply(on_both_databases)]
async fn a_merchant_finds_a_failure_and_mends_it(site: Site) {
    run("journey.mjs", site).await;
}

#[apply(on_both_databases)]
async fn every_control_does_what_it_says(site: Site) {
    run("controls.mjs", site).await;
}

#[tokio::test]
async fn markup_stays_text() {
    run("markup.mjs", Site::sqlite()).await;
}

#[tokio::test]
async fn every_page_passes_axe_and_fits_a_phone() {
    let mut site = Site::sqlite();
    site.set("smtp-url", format!("smtp://127.0.0.1:{}", unused_port())).set("mail-from", "hooks@pay.example");
    site.set("egress-ranges", "203.0.113.0/28");
    run("pages.mjs", site).await;
}

#[tokio::test]
async fn the_portal_works_in_the_platforms_frame_and_in_no_other() {
    let (mut site, port) = (Site::sqlite(), unused_port());
    let logo = site.write(
        "logo.svg",
        r#"<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 2 2"><path d="M0 2l1-2 1 2z" fill="teal"/></svg>"#,
    );
    site.set("frame-origins", format!("http://localhost:{port}")).set("offered-providers", "standard");
    site.set("brand-name", "Acme Pay").set("brand-color", "#ffe600").set("brand-logo", logo);
    run_beside("frame.mjs", site, port).await;
}
