//! Another program that serves on loopback for the length of a test.

use std::ffi::OsStr;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};

use super::{Site, eventually, repository_path, skip, unused_port};

/// Stops on drop, or when the test process ends.
pub struct Helper(Child);

impl Helper {
    /// Waits until it listens on `port`.
    pub async fn start(program: &Path, arguments: impl IntoIterator<Item = impl AsRef<OsStr>>, port: u16) -> Self {
        let mut shell = Command::new("sh");
        shell.args(["-c", r#""$0" "$@" & read _; kill -9 $!"#]).arg(program).args(arguments);
        let helper = Self(shell.stdin(Stdio::piped()).spawn().unwrap());
        eventually(&format!("{program:?} to listen"), async || {
            std::net::TcpStream::connect(("127.0.0.1", port)).is_ok()
        })
        .await;
        helper
    }
}

impl Drop for Helper {
    fn drop(&mut self) {
        // Waiting closes the shell's input first.
        self.0.wait().ok();
    }
}

/// A program that CI installs with pip.
pub fn needs_python_program(name: &str) -> Option<PathBuf> {
    let found = Some(repository_path(".venv/bin").join(name)).filter(|program| program.exists());
    if found.is_none() {
        skip(&format!("{name} (.ci/install/interop.sh)"));
    }
    found
}

/// A stand-in for AWS, and its origin. The site gets the variables that lead there.
pub async fn start_moto(site: &mut Site) -> Option<(Helper, String)> {
    let (program, port) = (needs_python_program("moto_server")?.with_file_name("python"), unused_port());
    let script = repository_path("tests/support/moto_server.py");
    let origin = format!("http://127.0.0.1:{port}");
    let variables = [
        ("AWS_ENDPOINT", &*origin),
        ("AWS_ALLOW_HTTP", "true"),
        ("AWS_REGION", "us-east-1"),
        ("AWS_ACCESS_KEY_ID", "AKIDEXAMPLE"),
        ("AWS_SECRET_ACCESS_KEY", "aws-hush"),
    ];
    for (variable, value) in variables {
        site.env(variable, value);
    }
    let quiet = [
        "-c",
        r#"exec "$0" "$1" -H 127.0.0.1 -p "$2" >/dev/null 2>&1"#,
        program.to_str()?,
        script.to_str()?,
        &port.to_string(),
    ];
    Some((Helper::start(Path::new("sh"), quiet, port).await, origin))
}
