//! Another program that serves on loopback for the length of a test.

use std::ffi::OsStr;
use std::path::Path;
use std::process::{Child, Command, Stdio};

use super::eventually;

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
