//! Tests that need more than Rust skip visibly without it, and fail under `CI=true`.

use std::env;
use std::io::Write;
use std::path::{Path, PathBuf};

/// Says that the running test is skipped for want of `missing`. The caller then returns.
pub fn skip(missing: &str) {
    assert!(!env::var("CI").is_ok_and(|ci| ci == "true"), "{missing} is not installed, and CI=true allows no skipping");
    let line = format!("SKIPPED {}: {missing} is not installed\n", std::thread::current().name().unwrap_or("a test"));
    // Not `eprintln!`, whose output the runner hides for a passing test.
    std::io::stderr().write_all(line.as_bytes()).unwrap();
}

/// Use as `let Some(node) = needs_program("node") else { return };`.
pub fn needs_program(name: &str) -> Option<PathBuf> {
    let found = find_program(name);
    if found.is_none() {
        skip(name);
    }
    found
}

pub(super) fn find_program(name: &str) -> Option<PathBuf> {
    let path = env::var_os("PATH").unwrap_or_default();
    // The last is where CI installs what Debian has not.
    env::split_paths(&path)
        .chain(["/usr/sbin".into(), repository_path(".venv/tools/bin")])
        .map(|folder| folder.join(name))
        .find(|file| file.is_file())
}

pub fn repository_path(relative: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join(relative)
}
