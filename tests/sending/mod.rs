//! Whoever curl reaches, payhook reaches; and its own faults are not blamed on a receiver.

mod addresses;
mod callers;
mod connections;
mod egress;
mod own_certificates;
mod own_faults;
mod real_servers;
pub mod receivers;
mod untidy;

use crate::support::*;

/// Whether `curl` gets a 200 for a POST. `None` means that the test is skipped.
async fn curl_reaches(url: &str, options: &[&str]) -> Option<bool> {
    let mut curl = tokio::process::Command::new(needs_program("curl")?);
    curl.args([
        "-q",
        "--silent",
        "--noproxy",
        "*",
        "--max-time",
        "30",
        "--output",
        "/dev/null",
        "--write-out",
        "%{http_code}",
    ]);
    Some(curl.args(options).args(["--data", "{}", url]).output().await.unwrap().stdout == b"200")
}
