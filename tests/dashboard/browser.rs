//! Runs the scripts in `browser/`, which drive Chromium.

use tokio::sync::Semaphore;

use crate::support::*;

/// Two browsers fill a small machine.
static BROWSERS: Semaphore = Semaphore::const_new(2);

async fn run(script: &str, site: Site) {
    run_with(script, site, &[]).await;
}

/// The script runs in the site's folder.
async fn run_with(script: &str, mut site: Site, environment: &[(&str, String)]) {
    let (Some(node), Some(chromium)) = (needs_program("node"), needs_program("chromium")) else { return };
    if !repository_path(".ci/node/node_modules/playwright-core").exists() {
        return skip("playwright-core (npm ci --prefix .ci/node)");
    }
    let _turn = BROWSERS.acquire().await.unwrap();
    site.clock();
    // The scripts click faster than a person.
    let server = site.set("key-rate-limit", 10_000).serve().await;
    let mut command = tokio::process::Command::new(node);
    command.arg(repository_path("tests/dashboard/browser").join(script)).kill_on_drop(true);
    command.env("CHROMIUM", chromium).env("ORIGIN", server.api.url("/").trim_end_matches('/'));
    command.env("ADMIN_KEY", ADMIN_KEY).env("CLOCK_FILE", site.path("clock"));
    command.envs(environment.iter().cloned()).current_dir(site.path(""));
    let output = tokio::time::timeout(10 * PATIENCE, command.output()).await.unwrap().unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&[output.stdout, output.stderr].concat()));
}

/// Lets the example platform frame the portal, and gives the variable with its port.
fn admit_platform(site: &mut Site) -> (&'static str, String) {
    let port = unused_port();
    site.set("frame-origins", format!("http://localhost:{port}")).set("brand-name", "Acme Pay");
    ("PLATFORM_PORT", port.to_string())
}

fn offer_mail(site: &mut Site) {
    site.set("smtp-url", format!("smtp://127.0.0.1:{}", unused_port())).set("mail-from", "hooks@pay.example");
}

fn write_logo(site: &Site, width: u32) -> String {
    let shape = r#"<path d="M0 80l40-80 40 80z" fill="teal"/>"#;
    let svg = format!(r#"<svg xmlns="http://www.w3.org/2000/svg" width="{width}" height="80">{shape}</svg>"#);
    site.write(&format!("logo-{width}.svg"), svg)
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
    offer_mail(&mut site);
    site.set("egress-ranges", "203.0.113.0/28");
    run("pages.mjs", site).await;
}

#[tokio::test]
async fn the_portal_works_in_the_platforms_frame_and_in_no_other() {
    let mut site = Site::sqlite();
    let (platform, logo) = (admit_platform(&mut site), write_logo(&site, 80));
    site.set("offered-providers", "standard").set("brand-color", "#ffe600").set("brand-logo", logo);
    run_with("frame.mjs", site, &[platform]).await;
}

#[tokio::test]
async fn every_tab_and_frame_keeps_its_own_visitor() {
    let mut site = Site::sqlite();
    let platform = admit_platform(&mut site);
    run_with("tabs.mjs", site, &[platform]).await;
}

#[tokio::test]
async fn the_frame_works_behind_an_https_proxy_in_chromium_and_firefox() {
    let Some(firefox) = needs_program("firefox-esr") else { return };
    let (mut site, port) = (Site::sqlite(), unused_port());
    site.write("server.pem", Identity::self_signed("127.0.0.1").pem());
    let platform = admit_platform(site.set("public-url", format!("https://127.0.0.1:{port}")));
    let environment = [platform, ("PROXY_PORT", port.to_string()), ("FIREFOX", firefox.display().to_string())];
    run_with("proxied.mjs", site, &environment).await;
}

#[apply(on_both_databases)]
async fn a_button_does_what_was_shown(mut site: Site) {
    offer_mail(&mut site);
    run("buttons.mjs", site).await;
}

#[apply(on_both_databases)]
async fn a_page_tells_the_truth(mut site: Site) {
    site.set("offered-providers", "sbtcpay,standard,qiwi");
    run("truth.mjs", site).await;
}

#[tokio::test]
async fn the_form_sets_up_mutual_tls_and_oauth2() {
    let (mut site, authority) = (Site::sqlite(), Authority::generate());
    site.write("server.pem", authority.issue("127.0.0.1").pem());
    site.write("client.pem", authority.issue("shop.example").pem());
    let ca_file = site.write("ca.pem", authority.pem());
    site.set("ca-file", ca_file);
    run("credentials.mjs", site).await;
}

#[tokio::test]
async fn a_wide_logo_fits_beside_the_name_or_alone_in_either_theme() {
    for is_alone in [false, true] {
        let mut site = Site::sqlite();
        let (light, dark) = (write_logo(&site, 400), write_logo(&site, 401));
        site.set("brand-name", "Acme Payments").set("brand-logo", light).set("brand-logo-dark", dark);
        if is_alone {
            site.set("brand-logo-alone", true).set("brand-theme", "dark");
        }
        run("brand.mjs", site).await;
    }
}

#[apply(on_both_databases)]
async fn staff_sign_in_through_an_identity_provider(mut site: Site) {
    if !repository_path("tests/interop/node_modules/oidc-provider").exists() {
        return skip("oidc-provider (npm ci --prefix tests/interop)");
    }
    let port = unused_port();
    site.set("oidc-issuer", format!("http://127.0.0.1:{port}")).set("oidc-roles", "helpdesk=support,payments=admin");
    site.set("oidc-client-id", "payhook").set("oidc-client-secret", "s3 +&=%/:");
    run_with("staff.mjs", site, &[("ISSUER_PORT", port.to_string())]).await;
}

#[tokio::test]
async fn scripts_are_written_and_previewed_in_the_browser() {
    let mut site = Site::sqlite();
    site.set("merchant-scripts", true);
    run("scripts.mjs", site).await;
}
