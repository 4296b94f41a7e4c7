//! Svix's own SDKs, each through every operation.

use std::path::Path;

use super::access::OPERATIONS;
use crate::support::*;

async fn walk(site: Site, program: &Path, script: &str) {
    let server = site.serve().await;
    let mut command = tokio::process::Command::new(program);
    command
        .arg(repository_path(script))
        .args([server.api.url("/").trim_end_matches('/'), ADMIN_KEY])
        .kill_on_drop(true);
    let output = tokio::time::timeout(3 * PATIENCE, command.env("NO_PROXY", "*").output()).await.unwrap().unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    let metrics = server.api.get("/metrics").await.text;
    // No SDK has the ping.
    for (method, route, _) in OPERATIONS.iter().filter(|(_, route, _)| *route != "health/ping") {
        let labels =
            [format!(r#"method="{method}""#), format!(r#"route="/api/v1/{route}""#), r#"status="2"#.to_owned()];
        assert!(
            metrics.lines().any(|line| labels.iter().all(|label| line.contains(label))),
            "{method} {route} was left out"
        );
    }
}

#[apply(on_both_databases)]
async fn the_package_from_npm_does_everything(site: Site) {
    let Some(node) = needs_program("node") else { return };
    if !repository_path("tests/interop/node_modules/svix").is_dir() {
        return skip("Svix's packages (run .ci/install/interop.sh)");
    }
    walk(site, &node, "tests/interop/svix_walk.mjs").await;
}

#[apply(on_both_databases)]
async fn the_package_from_pypi_does_everything(site: Site) {
    let python = repository_path(".venv/bin/python");
    if !std::process::Command::new(&python)
        .args(["-c", "import svix"])
        .output()
        .is_ok_and(|output| output.status.success())
    {
        return skip("Svix's packages (run .ci/install/interop.sh)");
    }
    walk(site, &python, "tests/interop/svix_walk.py").await;
}
